"""ce.write."""

import os
from pathlib import Path

import cvxpy as cp

from cvxevent.analysis.export.files import FORMATS, write_form
from cvxevent.analysis.export.names import Names
from cvxevent.arrays import Array
from cvxevent.backends.compiled import Compiled, is_square
from cvxevent.backends.convex.compile import MatrixSource
from cvxevent.certify.model import Model, events_of
from cvxevent.direct.one_shot import is_logical
from cvxevent.errors import BadType, BadValue, NotApplicable, warn
from cvxevent.expressions.kinds import LOGIC, kind_of
from cvxevent.expressions.leaves import STRUCTURED, is_integer
from cvxevent.expressions.trees import nodes, show, sides, takes_complex, variables_of
from cvxevent.methods import EXACT, GUARANTEES, Method, as_method
from cvxevent.numbers.expansion import expanded
from cvxevent.reformulations import FORMS, build_form
from cvxevent.reformulations.base import Form
from cvxevent.solving import prepared
from cvxevent.statement import method_of, source_of, title_of

_HOLDS = "LP and MPS files hold linear rows and a convex quadratic cost."


def write(
    problem: cp.Problem, path: str | os.PathLike[str], method: str | Method | None = None
) -> dict[cp.Variable, Array]:
    """Write a one-shot form of the problem as an LP or MPS file, by the suffix of `path`.

    `method` overrides each event's own; with neither, the form is exact big-M. Parameters are
    written at their present values. Returns the names of each variable's columns, in an array of
    its shape. A failed write leaves an existing file as it was.

    A row has its constraint's label, or c7 for `problem.constraints[7]`, and an event's rows and
    binaries have its name. A character that the formats forbid becomes _, or its code if it is a
    letter. A name that a reader would take for a number or a keyword, such as inflow or e1, gets a
    leading _. A name is cut at 70 characters, and a repeat gets #2.
    """
    if not isinstance(path, str | os.PathLike):
        raise BadType(f'path must be a file name, such as "model.lp", not {type(path).__name__}.')
    path = Path(path)
    if path.suffix.lower() not in FORMATS:
        raise BadValue(
            f"Cannot tell the format of {path.name!r}. Let its name end in {' or '.join(FORMATS)}."
        )
    events = events_of(problem)
    methods = [
        _one_shot(method_of(event, None if method is None else _named(as_method(method))))
        for event in events
    ]
    model = prepared(Model.of(problem), methods)
    _require_writable(model)
    forms = _forms(model, methods)
    compiled = Compiled(model.task([c for form in forms for c in form.constraints]), keep_rows=True)
    source = MatrixSource(compiled)
    if not source.is_whole:
        raise NotApplicable(
            f"Cannot write `{show(compiled.nonlinear[0])}`, which is not linear there. {_HOLDS}"
        )
    places = {
        id(constraint): place for place, constraint in enumerate(expanded(problem).constraints)
    }
    titles = [
        title_of(event) or source_of(event).label or f"event{places[id(event)]}" for event in events
    ]
    titled = list(zip(titles, forms, strict=True))
    columns = _column_names(compiled, model, titled)
    rows = _row_names(compiled, problem, titled)
    flat_columns = [
        name for variable in compiled.variables for name in columns[variable].ravel(order="F")
    ]
    write_form(source.form, model.sign, flat_columns, rows, path)
    return {variable: columns[variable] for variable in model.variables if variable in columns}


def _one_shot(own: Method) -> Method:
    """An event's own method if that is a form; else the exact one."""
    return own if own.name in {*FORMS, "bonferroni"} - {"indicator"} else Method("big_m")


def _named(method: Method) -> Method:
    if method.name != "auto" and _one_shot(method) is not method:
        raise NotApplicable(
            f'Method "{method.name}" has no form that a file can hold. Use "big_m", "hull" or '
            '"cvar".'
        )
    return method


def _forms(model: Model, methods: list[Method]) -> list[Form]:
    context = model.context()
    forms = []
    for requirement, method in zip(model.requirements, methods, strict=True):
        posed = requirement.clipped() if is_logical(requirement, method) else requirement
        form = build_form(posed, method, context)
        forms.append(form)
        if GUARANTEES[method.name] == EXACT and not form.exact and form.note:
            warn(form.note)
        if not all(map(_is_linear, form.constraints)):
            curved = next(
                (a.source for a in requirement.graph.atoms if not _is_linear(a.source)), None
            )
            if curved is not None:
                raise NotApplicable(
                    f"Cannot write `{show(curved)}` in {requirement.name}: it is curved. {_HOLDS}"
                )
            raise NotApplicable(
                f'The "{method.name}" form of {requirement.name} has cones. {_HOLDS} Use '
                'method="big_m" or "cvar".'
            )
    return forms


def _is_linear(constraint: cp.Constraint) -> bool:
    return sides(constraint) is not None and _curved_part(*constraint.args) is None


def _curved_part(*roots: cp.Expression, allows_squares: bool = False) -> cp.Expression | None:
    """An atom that is not piecewise linear. A square may stand above those that are."""
    for node in nodes(*roots):
        if not node.args or node.is_constant() or node.is_atom_affine():
            continue
        is_curved = takes_complex(node) or not (
            node.is_pwl() or kind_of(node) in LOGIC or (allows_squares and is_square(node))
        )
        if is_curved and all(
            _curved_part(arg, allows_squares=allows_squares) is None for arg in node.args
        ):
            return node
    return None


def _require_writable(model: Model) -> None:
    for constraint in model.constraints:
        if not _is_linear(constraint):
            kind = "curved" if sides(constraint) else type(constraint).__name__
            raise NotApplicable(
                f"Cannot write the {kind} constraint `{show(constraint)}`. {_HOLDS}"
            )
    for variable in model.variables:
        special = [name for name in STRUCTURED if variable.attributes[name] and name != "symmetric"]
        if special:
            raise NotApplicable(
                f"Cannot write the variable `{variable.name()}`, which is {special[0]}. {_HOLDS}"
            )
    curved = _curved_part(model.objective, allows_squares=True)
    if curved is not None:
        raise NotApplicable(f"Cannot write `{show(curved)}` in the objective. {_HOLDS}")
    reason = model.nonconvexity
    if reason:
        raise NotApplicable(f"Cannot write a model that is not convex: {reason}. {_HOLDS}")


def _column_names(
    compiled: Compiled, model: Model, forms: list[tuple[str, Form]]
) -> dict[cp.Variable, Array]:
    """The user's variables choose first. Those that an event adds are named for it."""
    names = Names()
    wanted = {variable: variable.name() for variable in model.variables}
    for title, form in forms:
        for variable in variables_of(*form.constraints):
            wanted.setdefault(variable, f"{title}_{'switch' if is_integer(variable) else 'aux'}")
    for variable in compiled.variables:
        wanted.setdefault(variable, "aux")
    return {variable: names.table(name, variable.shape) for variable, name in wanted.items()}


def _row_names(compiled: Compiled, problem: cp.Problem, forms: list[tuple[str, Form]]) -> list[str]:
    wanted = {c.id: c.label or f"c{place}" for place, c in enumerate(problem.constraints)}
    wanted |= {c.id: title for title, form in forms for c in form.constraints}
    names = Names()
    sources = [row.source for row in compiled.ordinary if row.source is not None]
    return [
        n for c in sources for n in names.table(wanted.get(c.id, "aux"), c.shape).ravel(order="F")
    ]
