"""The names of the methods, and their option objects."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

import numpy as np

from cvxevent.arrays import clean_array, normalised_weights, real_number
from cvxevent.errors import BadType, BadValue
from cvxevent.labels import Labels

EXACT = "exact"
CONSERVATIVE = "conservative"
LOCAL = "local"
GUARANTEES = {
    "hard": CONSERVATIVE,
    "big_m": EXACT,
    "gdp_big_m": EXACT,
    "hull": EXACT,
    "indicator": EXACT,
    "cvar": CONSERVATIVE,
    "bernstein": CONSERVATIVE,
    "chebyshev": CONSERVATIVE,
    "bonferroni": CONSERVATIVE,
    "gaussian": "for the law",
    "sigvar": CONSERVATIVE,
    "mpcc": LOCAL,
    "search": LOCAL,
    "decompose": EXACT,
    "auto": EXACT,
}
WITH_VARIABLE_ALPHA = (
    *(name for name, guarantee in GUARANTEES.items() if guarantee == EXACT),
    "search",
    "hard",
    "gaussian",
)


@dataclass(frozen=True)
class Method:
    """A method that has no options, and the base of those that do."""

    name: str


@dataclass(frozen=True)
class BigM(Method):
    """Options of "big_m", or with `two_sided` of "gdp_big_m".

    `M` replaces the derived values. Unless it is provably large enough, the result is at best
    "feasible".
    """

    name: str = field(default="big_m", init=False, repr=False)
    M: float | None = None
    two_sided: bool = False

    def __post_init__(self) -> None:
        if self.M is not None:
            object.__setattr__(self, "M", real_number(self.M, "M", 0))
        object.__setattr__(self, "name", "gdp_big_m" if self.two_sided else "big_m")


@dataclass(frozen=True)
class Bonferroni(Method):
    """Options of "bonferroni": the method for each operand, and each one's share of the budget 1 -
    alpha.
    """

    name: str = field(default="bonferroni", init=False, repr=False)
    inner: str | Method = "cvar"
    shares: Sequence[float] | None = None
    labels: tuple[Any, ...] | None = field(default=None, init=False, repr=False)  # Of the shares.

    def __post_init__(self) -> None:
        if as_method(self.inner).name == self.name:
            raise BadValue(
                "Bonferroni cannot be its own inner method. Use inner='cvar' or 'big_m'."
            )
        if self.shares is not None:
            labels = Labels.of(self.shares)[0]
            if labels is not None:
                object.__setattr__(self, "labels", tuple(labels))
            shares = normalised_weights(self.shares, np.size(self.shares), "shares")
            object.__setattr__(self, "shares", tuple(shares.tolist()))


@dataclass(frozen=True)
class SigVaR(Method):
    """Options of "sigvar". Each step multiplies β by `growth` and sets γ = `steepness` (β + 1) / 2.

    `beta` is the first β and `beta_max` the last. `steepness` is the paper's Γ; left out, it comes
    from the CVaR solution or the scale of the rows.
    """

    name: str = field(default="sigvar", init=False, repr=False)
    beta: float = 1.55
    growth: float = 2.0
    steepness: float | None = None
    beta_max: float = 1e5

    def __post_init__(self) -> None:
        real_number(self.beta, "beta", 0)
        real_number(self.growth, "growth", 1)
        real_number(self.beta_max, "beta_max", self.beta, or_equal=True)
        if self.steepness is not None:
            real_number(self.steepness, "steepness", 0)


_PAPER_EPSILONS = (*np.linspace(1, 0.1, 21).tolist(), *np.logspace(-1.35, -7.3, 18).tolist())


@dataclass(frozen=True)
class MPCC(Method):
    """Options of "mpcc": the falling tolerances ε on complementarity (by default the paper's
    39).
    """

    name: str = field(default="mpcc", init=False, repr=False)
    epsilons: Sequence[float] = _PAPER_EPSILONS

    def __post_init__(self) -> None:
        values = clean_array(self.epsilons, "epsilons").ravel()
        if not values.size or (values <= 0).any() or (np.diff(values) > 0).any():
            raise BadValue(
                "epsilons must be positive numbers in falling order, such as [1, 0.1, 0.01]."
            )
        object.__setattr__(self, "epsilons", tuple(values.tolist()))


_WITH_OPTIONS: dict[str, Method] = {
    "big_m": BigM(),
    "gdp_big_m": BigM(two_sided=True),
    "sigvar": SigVaR(),
    "mpcc": MPCC(),
}


def inner_of(method: Method) -> Method:
    """The one that does the work."""
    return as_method(method.inner) if isinstance(method, Bonferroni) else method


def places_for_law(methods: Sequence[Method]) -> list[int]:
    return [place for place, method in enumerate(methods) if is_for_law(method)]


def is_for_law(method: Method) -> bool:
    return inner_of(method).name == "gaussian"


def nearest(word: str, known: Sequence[str]) -> str:
    """A sentence that suggests the closest known word, if one is close."""
    matches = get_close_matches(word, known, n=1, cutoff=0.5)
    return f" Did you mean {matches[0]!r}?" if matches else ""


def as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise BadType(
            "method must be a name, such as 'cvar', or options, such as ce.BigM(M=50), not "
            f"{method!r}."
        )
    name = method.lower()
    if name not in GUARANTEES:
        raise BadValue(
            f"Unknown method {method!r}.{nearest(name, list(GUARANTEES))} The methods are "
            f"{', '.join(GUARANTEES)}."
        )
    return Bonferroni() if name == "bonferroni" else _WITH_OPTIONS.get(name, Method(name))
