"""What sweeps and validation share: choosing the event, sparing the problem, and spreading the
work.
"""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

import cvxpy as cp

from cvxevent.certify.model import events_of
from cvxevent.errors import BadType, BadValue
from cvxevent.labels import places
from cvxevent.statement import is_helper, source_of, title_of

_IN_FLIGHT = 64


def event_index(problem: cp.Problem, constraint: Any) -> int:
    """The place of an event among the model's requirements.

    `constraint` is what the user wrote, or its name.
    """
    events = {
        index: event for index, event in enumerate(events_of(problem)) if not is_helper(event)
    }
    if constraint is None and len(events) != 1:
        which = (
            "Say which one with constraint=..., which takes an EventConstraint or its name, a "
            "constraint on a ce.probability, or a ce.probability of the objective."
        )
        fix = which if events else "Add a ce.EventConstraint to it."
        raise BadValue(f"The problem has {len(events)} event constraints. {fix}")
    if not isinstance(constraint, str):
        for index, event in events.items():
            if constraint is None or source_of(event) is constraint:
                return index
        raise BadValue(
            "`constraint` is not in the problem. Pass one of its EventConstraint objects, or its "
            "name."
        )
    titles = {index: title_of(event) or source_of(event).label for index, event in events.items()}
    names = {index: name for index, name in titles.items() if name}
    place = places([constraint], list(names.values()))[0] if names else -1
    if place < 0:
        raise BadValue(
            f"No event, or more than one, is named {constraint!r}. The names are "
            f"{list(names.values())}; give one with ce.EventConstraint(..., name=...)."
        )
    return list(names)[place]


def progress(items: Iterable[Any], total: int, label: str, verbose: bool) -> Iterable[Any]:
    if not verbose:
        return items
    from tqdm.auto import tqdm  # In a notebook, importing it may warn.

    return tqdm(items, total=total, desc=label)


def spread(
    executor: Executor,
    function: Callable[..., Any],
    problem: cp.Problem,
    jobs: Iterable[tuple[Any, ...]],
) -> Iterator[Future[Any]]:
    """Futures of function(a copy of the problem, *job), in order, with a bounded number in
    flight.
    """
    if not hasattr(executor, "submit"):
        raise BadType(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}."
        )
    # A new Problem leaves behind the solver objects that a solved one holds, which do not pickle.
    payload = pickle.dumps(cp.Problem(problem.objective, problem.constraints))
    pending: deque[Future[Any]] = deque()
    try:
        for job in jobs:
            pending.append(executor.submit(_run_on_copy, function, payload, *job))
            if len(pending) >= _IN_FLIGHT:
                yield pending.popleft()
        while pending:
            yield pending.popleft()
    finally:
        for future in pending:
            future.cancel()


def _run_on_copy(function: Callable[..., Any], payload: bytes, *job: Any) -> Any:
    return function(pickle.loads(payload), *job)
