"""Run each from the repository's root, as `python -m benchmarks.build`.

They print Markdown tables.
"""

import sys
from pathlib import Path

# The models come from the examples, and the reference values from the tests.
sys.path += [str(Path(__file__).parent.parent / folder) for folder in ("examples", "tests")]
