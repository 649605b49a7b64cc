"""Random events on a normal law with one common factor, whose true risk is a one-dimensional
integral.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy import stats

import cvxevent as ce

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(200)


def risk_of(distances, ties, spare):
    """That more than `spare` rows fail, where row j is ties[j] * common + its own noise, with
    deviation 1.
    """
    failing = stats.norm.sf(
        (distances[:, None] - ties[:, None] * _NODES) / np.sqrt(1 - ties[:, None] ** 2)
    )
    counts = np.zeros((spare + 2, len(_NODES)))  # The last is for all higher counts.
    counts[0] = 1
    for p in failing:
        moved = counts[:-1] * p
        counts[:-1] -= moved
        counts[1:] += moved
    return counts[-1] @ _WEIGHTS / _WEIGHTS.sum()


def factor_model(seed, most_rows=50):
    """Supplies against demands, in odd units.

    Some have a quadratic cost, integers, or rows that may fail.
    """
    rng = np.random.default_rng([seed, 5])
    rows, size = int(rng.integers(2, most_rows + 1)), int(rng.integers(1, 13))
    spare = int(rng.choice([0, 0, 0, 1, min(2, rows - 1)])) if rows <= 20 else 0
    risk = rng.choice([0.6, 0.2, 0.1, 0.05, 0.01, 1e-4, 1e-6])
    ties = rng.uniform(-0.6, 0.95, rows) * rng.choice([0, 1, 1])
    row_units, units = 10 ** rng.uniform(-4, 6, rows), 10 ** rng.uniform(-4, 6, size)
    mean, deviation = rng.uniform(5, 15, rows), rng.uniform(0.5, 2, rows)
    supply = (
        rng.uniform(0.2, 1, (rows, size)) * (rng.random((rows, size)) < 0.5)
        + np.eye(size)[rng.integers(size, size=rows)]
    )
    correlation = np.outer(ties, ties) + np.diag(1 - ties**2)
    law = ce.Gaussian(
        mean * row_units,
        correlation * np.outer(deviation * row_units, deviation * row_units),
        seed=0,
    )
    x = cp.Variable(size, bounds=[0, 60 * units]) / units
    whole = (
        cp.Variable(size, integer=True, bounds=[0, 3])
        if rng.random() < 0.2 and not spare
        else np.zeros(size)
    )
    price = rng.uniform(1, 3, size)
    cost = price @ x + 1.8 * price @ whole + (0.02 * cp.sum_squares(x) if rng.random() < 0.3 else 0)
    atoms = law.expr <= (row_units[:, None] * supply) @ (x + 2 * whole)
    event = ce.EventConstraint(ce.at_least(rows - spare, atoms), law, 1 - risk)

    def distances(design):
        return (supply @ design - mean) / deviation

    return SimpleNamespace(
        problem=cp.Problem(cp.Minimize(10 ** rng.uniform(-4, 6) * cost), [event]),
        event=event,
        risk=risk,
        true_risk=lambda: risk_of(distances((x + 2 * whole).value), ties, spare),
        rows=rows,
        spare=spare,
    )
