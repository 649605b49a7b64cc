"""The one thing that is kept between solves: CVXPY's compilation of a continuous DPP form, which
holds no values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cvxevent.backends.base import Outcome, Settings
from cvxevent.backends.choice import LOCAL_SOLVERS, choose_solver
from cvxevent.backends.convex.attempts import rule_for
from cvxevent.backends.convex.compile import ConicSource
from cvxevent.backends.convex.program import ConvexProgram
from cvxevent.backends.convex.scaling import Scaled, scale, scale_like
from cvxevent.certify import judge
from cvxevent.certify.model import Model
from cvxevent.certify.run import Run
from cvxevent.expressions.tables import is_huge
from cvxevent.methods import Method, inner_of, is_for_law
from cvxevent.reformulations import build_form, merge
from cvxevent.reformulations.base import Context
from cvxevent.reformulations.normal_rows import on_few_draws

_FORMS = ("hard", "cvar", "bernstein", "chebyshev", "gaussian")
# To compile for all values of the Parameters pays up to so many of their entries.
_MOST_PARAMETERS = 20_000


@dataclass
class _KeptForm:
    source: ConicSource
    solver: str
    note: str
    is_exact: bool
    _first: Scaled | None = None

    def scaled(self) -> Scaled:
        """To estimate the sizes again would take longer than to solve a small form."""
        form = self.source.form
        found = None if self._first is None else scale_like(form, self._first)
        if found is not None:
            return found
        self._first = scale(form, rule_for(form, self.solver))
        return self._first


class KeptForms:
    """A problem's compiled forms, by their methods and solver."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._models: dict[tuple[bool, ...], Model] = {}
        self._forms: dict[tuple[object, ...], _KeptForm | None] = {}

    def under(self, methods: Sequence[Method]) -> Model:
        """The model in which each event that is about its law has a stand-in with few draws."""
        key = tuple(map(is_for_law, methods))
        if key not in self._models:
            pairs = zip(self.model.requirements, key, strict=True)
            self._models[key] = replace(
                self.model, requirements=[on_few_draws(r) if law else r for r, law in pairs]
            )
        return self._models[key]

    def get(self, methods: Sequence[Method], solver: str | None) -> _KeptForm | None:
        """The form at the Parameters' present values; None if it is not of a kind that can be
        kept.
        """
        key = (*methods, solver)
        if key not in self._forms:
            self._forms[key] = (
                _compile(self.model, methods, solver) if _suits(self.model, methods) else None
            )
        elif (compiled := self._forms[key]) is not None:
            compiled.source.refresh()
        return self._forms[key]


def _suits(model: Model, methods: Sequence[Method]) -> bool:
    blocks = (block for requirement in model.requirements for block in requirement.circuit.blocks)
    return (
        all(inner_of(m).name in _FORMS for m in methods)
        and 0 < sum(parameter.size for parameter in model.parameters) <= _MOST_PARAMETERS
        and all(
            r.circuit.is_conjunction or inner_of(m).name != "hard"
            for r, m in zip(model.requirements, methods, strict=True)
        )
        and not any(
            b.negated or b.piece.atom.is_constant or b.tolerances.tol is not None for b in blocks
        )
        and model.is_convex
        and not (model.has_integers or model.has_variable_level or is_huge(model.rows))
    )


def _compile(model: Model, methods: Sequence[Method], asked: str | None) -> _KeptForm | None:
    context = Context(model.constraints)
    form = merge(
        [
            build_form(r, method, context)
            for r, method in zip(model.requirements, methods, strict=True)
        ]
    )
    task = replace(model.task(form.constraints), sizes={})
    problem = task.as_problem()
    solver = choose_solver(problem, asked)
    # SCIP gives no multipliers, so a second solve has to follow.
    if solver in ("SCIP", *LOCAL_SOLVERS) or not problem.is_dpp():
        return None
    return _KeptForm(ConicSource(task, is_parametric=True), solver, form.note, form.exact)


def solve(
    run: Run, model: Model, methods: Sequence[Method], settings: Settings, label: str
) -> Outcome | None:
    """None if this is not such a solve, or if it gave no point and no proof."""
    kept: KeptForms | None = run.model.builds.get(KeptForms)
    is_whole = (
        model.requirements == run.model.requirements and model.objective is run.model.objective
    )
    if not (kept and is_whole and run.best is None):
        return None
    # A radius that is now 0 has been dropped, but not from the model that is kept.
    if [r.ball for r in kept.model.requirements] != [r.ball for r in model.requirements]:
        return None
    compiled = kept.get(methods, settings.solver)
    if not compiled:
        return None
    run.note(compiled.note)
    outcome = ConvexProgram(compiled.source, compiled.solver, settings, compiled.scaled()).solve()
    assert outcome.evidence is not None
    pairs = zip(model.requirements, methods, strict=True)
    is_exact = compiled.is_exact or all(method.name == "hard" and r.is_hard for r, method in pairs)
    if not outcome.has_point:
        run.offer(label, outcome, compiled.solver)
    outcome.form_bound = judge.verify_or_retry(
        run,
        outcome.evidence,
        settings,
        is_relaxation=is_exact,
        take=lambda found: run.offer(
            label, outcome if found is outcome.evidence else found.outcome(), found.solver
        ),
    )
    return (
        outcome
        if run.best is not None or (outcome.status == "infeasible" and not is_exact)
        else None
    )
