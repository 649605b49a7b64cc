"""A new user's first steps, on the committed files, in new environments."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from test_package import ROOT, blocks

pytestmark = pytest.mark.slow
README = ROOT / "README.md"


def run(*command, cwd):
    environment = {
        key: value for key, value in os.environ.items() if key not in ("PYTHONPATH", "MAKEFLAGS")
    }
    environment["PATH"] = f"{Path(sys.base_prefix) / 'bin'}{os.pathsep}{environment['PATH']}"
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=1200
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def clone(tmp_path):
    run("git", "clone", "-q", ROOT, "clone", cwd=tmp_path)
    return tmp_path / "clone"


def test_the_readmes_commands(clone):
    lines = [line for block in blocks(README, "sh") for line in block.splitlines()]
    # That is what runs this.
    script = "\n".join(line for line in lines if not line.startswith("make test"))
    assert "371.2617" in run("bash", "-ec", script, cwd=clone)


def test_first_example_from_a_wheel_and_from_git(clone, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "-o", tmp_path / "dist", cwd=clone)
    run(sys.executable, "-m", "venv", "fresh", cwd=tmp_path)
    python = tmp_path / "fresh/bin/python"
    for source in (*(tmp_path / "dist").glob("*.whl"), f"git+{clone.as_uri()}"):
        run(python, "-m", "pip", "install", "-q", source, cwd=tmp_path)
        assert list(tmp_path.glob("fresh/lib/*/site-packages/cvxevent/py.typed"))
        assert run(
            python, "-W", "error", "-c", blocks(README, "python")[0], cwd=tmp_path
        ).startswith("optimal")
        run(python, "-m", "pip", "uninstall", "-qy", "cvxevent", cwd=tmp_path)
