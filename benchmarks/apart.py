"""Solve models in a process of their own: by this code, by the first release, or as textbook big-M on HiGHS."""

import json
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from functools import cache
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace

ROOT, RELEASE = Path(__file__).parent.parent, "7c34701"


@cache
def _release():
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE, "cvxevent"], cwd=ROOT)
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def measure(call, way="now", method=None, limit=60):
    """`call` builds the model, `way` is "now", "release" or "textbook". None if the process died or far overran."""
    found = measure_in_turn([call], way, method, limit)
    return found and found[0]


def measure_in_turn(calls, way="now", method=None, limit=60):
    code = _release().name if way == "release" else str(ROOT)
    command = [sys.executable, "-m", "benchmarks.apart", json.dumps([code, calls, way, method, limit])]
    patience = 2 * limit * len(calls) + 10
    try:
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=patience, check=False)
    except subprocess.TimeoutExpired:
        return None
    if done.returncode > 0:
        raise RuntimeError(done.stderr)
    return None if done.returncode else [SimpleNamespace(**found) for found in json.loads(done.stdout.splitlines()[-1])]


def _textbook(ce, problem, limit):
    """An M for each row from the bounds, and nothing else. HiGHS takes no squares beside integers."""
    try:
        plain = ce.reformulate(problem, "big_m")
    except ce.EventError:
        plain = None
    if plain is None or not plain.objective.expr.is_affine():
        return {"status": "does not apply"}
    start = time.perf_counter()
    plain.solve(solver="HIGHS", time_limit=limit)
    info = plain.solver_stats.extra_stats
    found = {"value": plain.value, "gap": info.mip_gap} if info.primal_solution_status == 2 else {}
    return {"status": plain.status, "seconds": time.perf_counter() - start, **found}


def _solve(code, call, way, method, limit):
    import epidemic
    import heated_plate
    import power_grid

    import cvxevent as ce
    from benchmarks import models

    assert Path(ce.__file__).is_relative_to(code)
    warnings.simplefilter("ignore")
    studies = {"epidemic": epidemic, "plate": heated_plate, "grid": power_grid}
    problem = eval(call, vars(models) | {name: module.build for name, module in studies.items()})
    problem = getattr(problem, "problem", problem)
    if way == "textbook":
        found = _textbook(ce, problem, limit)
    else:
        result = ce.solve(problem, method, time_limit=limit)
        found = {"status": result.status, "value": result.value, "gap": result.gap, "seconds": result.time}
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return {"value": None, "gap": None, "megabytes": megabytes} | found


if __name__ == "__main__":
    code, calls, *options = json.loads(sys.argv[1])
    sys.path.insert(0, code)
    print(json.dumps([_solve(code, call, *options) for call in calls]))
