"""What each method would do to a model, without solving it."""

import html
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import cvxpy as cp

from cvxevent.backends.base import Settings
from cvxevent.backends.choice import LOCAL_SOLVERS, choose_solver
from cvxevent.backends.classes import problem_class
from cvxevent.bounds.causes import causes
from cvxevent.bounds.intervals import interval
from cvxevent.certify.model import Model, events_of
from cvxevent.certify.run import Run
from cvxevent.domains import Gaussian
from cvxevent.errors import EventError
from cvxevent.events.requirement import Requirement
from cvxevent.expressions.leaves import integer_mask
from cvxevent.expressions.trees import show
from cvxevent.law import loop as law
from cvxevent.law.chance import Chance
from cvxevent.law.states import without_states
from cvxevent.methods import EXACT, GUARANTEES, LOCAL, Method, as_method, is_for_law, places_for_law
from cvxevent.mip import loop as mip
from cvxevent.mip.branching import solver_for
from cvxevent.reformulations import COMPOSED, FORMS, build_form
from cvxevent.reformulations.base import Context
from cvxevent.reformulations.gaussian import has_closed_form
from cvxevent.routing.convex import route
from cvxevent.routing.dispatch import Plan, plan
from cvxevent.routing.plan import Stage
from cvxevent.routing.traits import suits_the_engine
from cvxevent.solving import reformulated
from cvxevent.statement import method_of


@dataclass(frozen=True)
class Entry:
    """One method's row.

    The sizes count scalars before CVXPY's own reductions; `reason` may be empty.
    """

    applicable: bool
    guarantee: str
    is_dcp: bool = False
    problem_class: str | None = None
    n_variables: int | None = None
    n_integers: int | None = None
    n_constraints: int | None = None
    solver: str | None = None
    reason: str = ""


class Report(Mapping[str, Entry]):
    """Entries by method name.

    `plan` has the steps that "auto" takes until it has a proof. `largest_m` is the largest M by
    interval arithmetic (inf if there is none).
    """

    _HEADER = (
        "method",
        "applies",
        "DCP",
        "class",
        "variables",
        "integers",
        "rows",
        "guarantee",
        "solver",
    )

    def __init__(
        self, entries: dict[str, Entry], plan: Sequence[str], largest_m: float | None, m_cause: str
    ) -> None:
        self._entries = entries
        self.plan = tuple(plan)
        self.largest_m = largest_m
        self._m_cause = m_cause

    def __getitem__(self, name: str) -> Entry:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def _table(self) -> list[tuple[str, ...]]:
        def cells(name: str, e: Entry) -> tuple[str, ...]:
            sizes = (
                "-" if n is None else f"{n:,}"
                for n in (e.n_variables, e.n_integers, e.n_constraints)
            )
            dcp = "yes" if e.is_dcp else "no"
            dcp = "-" if e.problem_class is None else dcp
            applies = "yes" if e.applicable else "no"
            return name, applies, dcp, e.problem_class or "-", *sizes, e.guarantee, e.solver or "-"

        return [self._HEADER, *(cells(name, entry) for name, entry in self.items())]

    def _notes(self) -> list[str]:
        by_reason: dict[str, list[str]] = {}
        for name, entry in self.items():
            if entry.reason:
                by_reason.setdefault(entry.reason, []).append(name)
        notes = [f"{', '.join(names)}: {reason}" for reason, names in by_reason.items()]
        if len(self.plan) > 1:
            notes.append(f"Plan of auto: {'; then '.join(self.plan)}.")
        return [*notes, self._m_cause] if self._m_cause else notes

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(
                f"{cell:{'>' if 4 <= i <= 6 else '<'}{widths[i]}}" for i, cell in enumerate(row)
            ).rstrip()
            for row in table
        ]
        notes = [
            textwrap.fill(note, 100, subsequent_indent="    ", break_long_words=False)
            for note in self._notes()
        ]
        return "\n".join([*lines, "", *notes]).rstrip()

    def _repr_html_(self) -> str:
        def row(cells: tuple[str, ...], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        header, *body = self._table()
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes())
        rows = row(header, "th") + "".join(row(cells, "td") for cells in body)
        return f"<table>{rows}</table><ul>{notes}</ul>"


def explain(problem: cp.Problem) -> Report:
    """For each method: whether it applies, and the class, size, guarantee and solver of what it
    would solve.
    """
    model = Model.of(problem)
    with suppress(EventError):  # A Parameter may have no value yet.
        model = replace(
            model, requirements=[_as_solved(r.at_present_values()) for r in model.requirements]
        )
    entries = {
        name: _one_shot(problem, model, name)
        for name in GUARANTEES
        if name in FORMS or name == "bonferroni"
    }
    base = _describe(model.task(switched=model.rows).as_problem(), LOCAL, model.nonconvexity)
    points = sum(r.domain.size * r.circuit.n_roots for r in model.requirements)
    clauses = sum(r.domain.size * r.circuit.n_clauses for r in model.requirements)
    gates = sum(r.domain.size * r.circuit.n_gates for r in model.requirements)
    count = sum(r.circuit.n_roots for r in model.requirements)
    entries["sigvar"] = _smooth(model, base, "sigvar", points, count)
    entries["mpcc"] = _smooth(model, base, "mpcc", 2 * clauses, 4 * clauses + gates + count)
    entries["search"] = base
    has_radius = any(r.ball for r in model.requirements)
    if has_radius:
        for name in ("sigvar", "mpcc"):
            entries[name] = Entry(False, GUARANTEES[name], reason="it cannot take a radius.")
    stages: list[Stage] = []
    try:
        run = Run(model, Settings())
        run.tolerance_mode = None
        on_points = plan(run, [Method("auto")] * len(model.requirements))
        entries |= _routed(run, on_points, entries)
        stages = on_points.stages
    except EventError as error:  # A Parameter has no value yet.
        names = COMPOSED if has_radius else ("decompose", "auto")
        entries |= dict.fromkeys(names, replace(entries["big_m"], reason=str(error)))
    entries["gaussian"] = entry = _for_law(model, entries["gaussian"])
    methods = [method_of(event, Method("auto")) for event in events_of(problem)]
    if any(map(is_for_law, methods)):
        entries["auto"] = replace(entry, reason=entry.reason or 'runs "gaussian", for the law.')
        stages = []
        with suppress(EventError):  # The entry has the reason.
            run = Run(without_states(model, methods)[0], Settings())
            run.check.by_law = places_for_law(methods)
            stages = plan(run, methods).stages
    largest_m = (None, "") if has_radius else _largest_m(model)
    return Report(entries, list(map(str, stages)), *largest_m)


def _for_law(model: Model, closed: Entry) -> Entry:
    """The entry of "gaussian", given that of its closed form."""
    if not any(isinstance(r.domain, Gaussian) for r in model.requirements):
        return closed
    method = Method("gaussian")
    try:
        model, states = without_states(model, [method] * len(model.requirements))
        laws = [r for r in model.requirements if isinstance(r.domain, Gaussian)]
        if all(map(has_closed_form, laws)):
            rows = [row for r in laws for row in build_form(r, method, Context()).constraints]
            return (
                _describe(model.task(rows).as_problem(), closed.guarantee, model.nonconvexity)
                if states
                else closed
            )
        by_tangents = law.takes_tangents(
            model, [chance for r in laws for chance in Chance.all_of(r)]
        )
    except EventError as error:
        return replace(closed, applicable=False, reason=str(error))
    solver, how = ("HIGHS", "tangents of its logarithm") if by_tangents else ("SLSQP", "SLSQP")
    reason = f"estimates the probability along directions from the mean, and solves by {how}."
    kind = "MINLP" if model.has_integers else "NLP"
    return Entry(
        True, closed.guarantee, False, kind, model.n_variables, solver=solver, reason=reason
    )


def _as_solved(requirement: Requirement) -> Requirement:
    ball = requirement.ball
    if ball is None:
        return requirement
    return replace(requirement.at(requirement.levels), ball=replace(ball, radius=ball.value))


def _describe(
    plain: cp.Problem, guarantee: str, why_not_dcp: str | None, indicators: bool = False
) -> Entry:
    variables = plain.variables()
    is_dcp = plain.is_dcp()
    integers = sum(int(integer_mask(v).sum()) for v in variables)
    rows = sum(c.size for c in plain.constraints)
    sizes = (sum(v.size for v in variables), integers, rows)
    reason = "" if is_dcp else f"{why_not_dcp}."
    entry = Entry(True, guarantee, is_dcp, problem_class(plain), *sizes, reason=reason)
    try:
        return replace(entry, solver=choose_solver(plain, None, indicators))
    except EventError as error:
        return replace(entry, applicable=False, reason=f"{entry.reason} {error}".strip())


def _one_shot(problem: cp.Problem, model: Model, name: str) -> Entry:
    def options(own: Method) -> Method:
        return own if own.name == name else as_method(name)

    try:
        plain = reformulated(
            problem, model, [options(method_of(event)) for event in events_of(problem)]
        )
    except EventError as error:
        return Entry(False, GUARANTEES[name], reason=str(error))
    negations = (r.fully_split().nonconvexity(both_ways=True) for r in model.requirements)
    why = None if plain.is_dcp() else model.nonconvexity or next(filter(None, negations), None)
    entry = _describe(plain, GUARANTEES[name], why, name == "indicator")
    # A local solver proves nothing, so an exact form is only as good as a local solution there.
    return (
        replace(entry, guarantee=LOCAL)
        if entry.solver in LOCAL_SOLVERS and entry.guarantee == "exact"
        else entry
    )


def _smooth(model: Model, base: Entry, name: str, variables: int, rows: int) -> Entry:
    if model.has_variable_level:
        return Entry(False, GUARANTEES[name], reason="it needs a fixed alpha.")
    kind = "MINLP" if model.has_integers else "NLP"
    solver = "IPOPT"
    sizes = (base.n_variables or 0) + variables, base.n_integers, (base.n_constraints or 0) + rows
    reason = base.reason or "a sequence of smooth nonconvex problems, even for a convex model."
    return Entry(True, GUARANTEES[name], False, kind, *sizes, solver, reason)


def _routed(run: Run, chosen: Plan, entries: dict[str, Entry]) -> dict[str, Entry]:
    """The entries of the methods that choose a route, from the plan of "auto"."""
    of_radii = {method.name for r, method in chosen.parts if r.ball}
    if of_radii:
        name = "cvar" if "cvar" in of_radii else "big_m"
        entry = entries[name]
        reason = (
            f'takes the "{name}" form of an event with a radius.'
            if entry.applicable
            else entry.reason
        )
        return dict.fromkeys(COMPOSED, replace(entry, reason=reason))
    model = chosen.model
    if chosen.parts and not model.requirements:
        done = _describe(
            model.task().as_problem(), EXACT if model.is_convex else LOCAL, model.nonconvexity
        )
        return dict.fromkeys(
            ("decompose", "auto"),
            replace(done, reason="makes every event plain rows, by sorting or presolve."),
        )
    exact = entries[
        "indicator"
        if entries["indicator"].applicable and not entries["big_m"].applicable
        else "big_m"
    ]
    if suits_the_engine(run, model):
        compiled = mip.compiled_of(run, model)
        solver = solver_for(compiled, run.settings)
        kind = "MILP" if compiled.form.is_linear else "MICP"
        exact = Entry(
            True, EXACT, True, kind, solver=solver, reason=mip.describe(compiled, model)[1]
        )
        if not entries["big_m"].applicable:
            otherwise = 'runs "indicator"' if entries["indicator"].applicable else "proves nothing"
            exact = replace(
                exact,
                reason=f"{exact.reason} If even a good point gives a row no M, it {otherwise}.",
            )
    elif not exact.reason:
        exact = replace(exact, reason='runs "big_m", which has rows for variable counts and runs.')
    main = route(run, model)
    if main == "exact":
        first = next((stage.solver for stage in chosen.stages if stage.solver), exact.solver)
        return {"decompose": exact, "auto": replace(exact, solver=first)}
    name = "hard" if main == "hard" else "search"
    cause = "" if model.is_convex else f", since {model.nonconvexity}"
    guarantee = EXACT if main == "hard" and model.is_convex else entries[name].guarantee
    chosen_entry = replace(entries[name], guarantee=guarantee, reason=f'runs "{name}"{cause}.')
    return {"decompose": exact, "auto": chosen_entry}


def _largest_m(model: Model) -> tuple[float | None, str]:
    blocks = [block for requirement in model.requirements for block in requirement.circuit.blocks]
    try:
        sized = [
            (max(float(interval(block.expr, model.box)[1].max()), 0.0), block) for block in blocks
        ]
    except EventError:  # A Parameter has no value yet.
        sized = []
    if not sized:
        return None, ""
    m, block = max(sized, key=lambda pair: pair[0])
    because = "; ".join(causes(block.expr, model.box)[:4])
    return (
        m,
        f"Largest M: {m:g}, for "
        f"`{show(block.piece.atom.source)}`{f' ({because})' if because else ''}.",
    )
