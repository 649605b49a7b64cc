"""Signs that held-out samples are not what the binomial test needs: independent draws, of equal weight, and unseen."""

from collections import Counter

import numpy as np
from scipy.special import ndtri

from cvxevent.arrays import Array
from cvxevent.errors import BadValue

# Independent draws give a sign of dependence with about this chance.
_FALSE_ALARM = 1e-5
# Samples with at least this share of distinct values hardly repeat by chance; and so many repeats are an overlap.
_DISTINCT, _OVERLAP = 0.99, 0.1
# Correlation is looked for up to this lag, in so many columns; less than this is no matter.
_LAGS, _COLUMNS, _FAINT = 200, 50, 0.1


def _rows(points: Array) -> list[bytes]:
    """In single precision, which a copy may have passed through."""
    with np.errstate(over="ignore"):
        return [row.tobytes() for row in (points.reshape(len(points), -1) + 0.0).astype(np.float32)]


def require_unseen(own_points: Array, new_points: Array) -> None:
    own, new = _rows(own_points), _rows(new_points)
    counts, shared = Counter(own), len(set(own) & set(new))
    # A law with few values repeats them by chance, but not as a whole table.
    is_same = sorted(own) == sorted(new) or b"".join(own) in b"".join(new)
    is_distinct = min(len(set(rows)) / len(rows) for rows in (own, new)) >= _DISTINCT
    by_chance = len(own) * len(new) * (len(new) - len(set(new))) / max(len(new) ** 2 / 2, 1)
    overlaps = is_distinct and shared > max(_OVERLAP * min(len(own), len(new)), 3 * by_chance)
    # The share of values that were seen once estimates the chance that a new draw is unseen (Good 1953).
    once, twice = (sum(count == times for count in counts.values()) for times in (1, 2))
    expected, unseen = once / len(own), sum(row not in counts for row in new) / len(new)
    variance = (once * (1 - expected) + 2 * twice + 2) / len(own) ** 2 + expected * (1 - expected) / len(new)
    if is_same or overlaps or expected - unseen > -ndtri(_FALSE_ALARM) * np.sqrt(variance):
        raise BadValue(
            "The held-out samples include the model's own, on which any design looks better than it is. "
            "Split the data first: solve on one part, and hold out the other."
        )


def doubt_of_draws(own_points: Array, new_points: Array, weights: Array) -> str:
    """Why the held-out samples say less than so many independent draws would; "" if nothing shows that."""
    if (weights != weights[0]).any():
        return "have uneven weights, for which the test is only approximate. Hold out draws of equal weight"
    counts, size = Counter(_rows(new_points)), len(new_points)
    # At the rate at which they repeat each other, they would repeat the model's own so many times.
    expected = len(own_points) * sum(count * (count - 1) for count in counts.values()) / max(size - 1, 1)
    if expected > 20 and len(counts) > 20 and not any(row in counts for row in _rows(own_points)):
        return "repeat each other, as after resampling. Hold out each observation once"
    table = new_points.reshape(size, -1)
    for column in table.T[:: 1 + table.shape[1] // _COLUMNS]:
        if lag := _correlated_lag(column):
            return f"are serially correlated, at lag {lag}. Hold out samples that are further apart"
    return ""


def _correlated_lag(values: Array) -> int:
    """The first lag at which being above the median is clearly correlated, or 0."""
    above, size = values > np.median(values), len(values)
    if not 0.1 < above.mean() < 0.9 or size < 20:
        return 0
    spectrum = np.fft.rfft(above - above.mean(), 2 * size)
    sums = np.fft.irfft(spectrum * spectrum.conj())[: 1 + min(_LAGS, size // 10)]
    clear = sums[1:] / sums[0] > max(-ndtri(_FALSE_ALARM / _LAGS / _COLUMNS) / np.sqrt(size), _FAINT)
    return int(clear.argmax()) + 1 if clear.any() else 0


def doubt_of_failures(failed: Array) -> str:
    """By the exact distribution of the number of runs (Wald and Wolfowitz 1940)."""
    from scipy.stats import hypergeom  # It is slow to import.

    size, count = len(failed), int(failed.sum())
    runs = int((failed & ~np.append(False, failed[:-1])).sum())
    if 1 < count < size and hypergeom.cdf(runs, size, size - count + 1, count) < _FALSE_ALARM:
        return "fail in runs, so they are sorted or serially correlated. Hold out samples that are further apart"
    return ""
