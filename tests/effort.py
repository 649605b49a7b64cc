"""Change how much effort the engine spends, so that a small model takes the paths of a hard or a
large one.
"""

import sys

import cvxevent
from cvxevent.mip import heuristics, propagators, scheduler, separators

for package in (heuristics, propagators, separators):
    scheduler.plugins_in(package)  # This loads them.


def tune(monkeypatch, **settings):
    """Each is found where it stands: among the shared settings, or beside its method."""
    parts = ("cvxevent.mip.", "cvxevent.expressions.tables")
    engine = [module for name, module in sys.modules.items() if name.startswith(parts)]
    for name, value in settings.items():
        if hasattr(cvxevent.tuning, name):
            monkeypatch.setattr(cvxevent.tuning, name, value)
        else:
            (module,) = [module for module in engine if hasattr(module, f"_{name}")]
            monkeypatch.setattr(module, f"_{name}", value)
