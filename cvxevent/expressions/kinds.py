"""The names by which the library tells CVXPY's atoms apart."""

from functools import cache

from cvxpy import Expression
from cvxpy.atoms.affine.wraps import Wrap

# Atoms that only move entries about.
MOVERS = {
    "index", "special_index", "reshape", "transpose", "Promote", "broadcast_to",
    "Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri", "conj", "real",
}  # fmt: skip
SUMS = {"AddExpression", "Sum", "cumsum", "Trace"}
PRODUCTS = {"multiply", "MulExpression", "kron", "conv", "convolve"}
LOGIC = {"Not", "And", "Or", "Xor"}  # On boolean variables.
# The classes that CVXPY 1.10 names differently from 1.9.
_RENAMED = {"HuberAtom": "huber", "PerspectiveAtom": "perspective"}


def kind_of(atom: Expression) -> str:
    """The name of the atom's class, with CVXPY's exact and rationalised variants merged."""
    return _kind_of_class(atom.__class__)


@cache
def _kind_of_class(cls: type) -> str:
    name = cls.__name__.removesuffix("Approx")
    return "reshape" if issubclass(cls, Wrap) else _RENAMED.get(name, name)
