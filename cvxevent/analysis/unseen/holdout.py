"""Signs that new samples are not what the binomial test needs: independent draws, of equal weight,
and unseen.

Each function that returns text gives what the samples do wrong, and the remedy; or "" if nothing
shows a fault.
"""

from collections import Counter

import numpy as np
from scipy.special import ndtri

from cvxevent.arrays import Array

# Independent draws give a sign of dependence with about this chance.
_FALSE_ALARM = 1e-5
# Samples with at least this share of distinct values hardly repeat by chance; and so many repeats
# are an overlap.
_DISTINCT = 0.99
_OVERLAP = 0.1
# Correlation is looked for up to this lag, in so many columns; less than this is no matter.
_LAGS = 200
_COLUMNS = 50
_FAINT = 0.1


def _rows(points: Array) -> list[bytes]:
    """In single precision, which a copy may have passed through."""
    with np.errstate(over="ignore"):
        return [row.tobytes() for row in (points.reshape(len(points), -1) + 0.0).astype(np.float32)]


def doubt_of_novelty(own_points: Array, new_points: Array) -> str:
    own = _rows(own_points)
    new = _rows(new_points)
    counts = Counter(own)
    shared = len(set(own) & set(new))
    # A law with few values repeats them by chance, but not as a whole table.
    is_same = sorted(own) == sorted(new) or b"".join(own) in b"".join(new)
    is_distinct = min(len(set(rows)) / len(rows) for rows in (own, new)) >= _DISTINCT
    by_chance = len(own) * len(new) * (len(new) - len(set(new))) / max(len(new) ** 2 / 2, 1)
    overlaps = is_distinct and shared > max(_OVERLAP * min(len(own), len(new)), 3 * by_chance)
    # The share of values that were seen once estimates the chance that a new draw is unseen (Good
    # 1953).
    once, twice = (sum(count == times for count in counts.values()) for times in (1, 2))
    expected = once / len(own)
    unseen = sum(row not in counts for row in new) / len(new)
    variance = (once * (1 - expected) + 2 * twice + 2) / len(own) ** 2 + expected * (
        1 - expected
    ) / len(new)
    if is_same or overlaps or expected - unseen > -ndtri(_FALSE_ALARM) * np.sqrt(variance):
        return (
            "include the model's own, on which any design looks better than it is. "
            "Split the data first: solve on one part, and hold out the other"
        )
    return ""


def doubt_of_draws(own_points: Array, new_points: Array, weights: Array) -> str:
    if (weights != weights[0]).any():
        return "have uneven weights, which the test does not cover. Hold out draws of equal weight"
    if _repeat_too_often(_rows(own_points), _rows(new_points)):
        return "repeat each other, as after resampling. Hold out each observation once"
    table = new_points.reshape(len(new_points), -1)
    for column in table.T[:: 1 + table.shape[1] // _COLUMNS]:
        lag = _correlated_lag(column)
        if lag:
            return f"are serially correlated, at lag {lag}. Hold out samples that are further apart"
    return ""


def _repeat_too_often(own: list[bytes], new: list[bytes]) -> bool:
    """A law with atoms repeats its values, but then in the model's own samples as much as in the
    new ones.

    If all are draws from one law, which of them are the model's own is a matter of chance. So the
    number of those that share their value with another draw is hypergeometric.
    """
    from scipy.stats import hypergeom  # It is slow to import.

    counts = Counter(own + new)
    n_repeated = sum(count for count in counts.values() if count > 1)
    n_own_repeated = sum(counts[row] > 1 for row in own)
    return bool(
        hypergeom.cdf(n_own_repeated, len(own) + len(new), n_repeated, len(own)) < _FALSE_ALARM
    )


def _correlated_lag(values: Array) -> int:
    """The first lag at which being above the median is clearly correlated, or 0."""
    above = values > np.median(values)
    size = len(values)
    if not 0.1 < above.mean() < 0.9 or size < 20:
        return 0
    spectrum = np.fft.rfft(above - above.mean(), 2 * size)
    sums = np.fft.irfft(spectrum * spectrum.conj())[: 1 + min(_LAGS, size // 10)]
    clear = sums[1:] / sums[0] > max(
        -ndtri(_FALSE_ALARM / _LAGS / _COLUMNS) / np.sqrt(size), _FAINT
    )
    return int(clear.argmax()) + 1 if clear.any() else 0


def doubt_of_failures(failed: Array) -> str:
    """Failures of independent draws fall anywhere alike: in no runs (Wald and Wolfowitz 1940), and
    in no stretch.
    """
    from scipy.stats import hypergeom, kstest

    size = len(failed)
    count = int(failed.sum())
    if not 1 < count < size:
        return ""
    runs = int((failed & ~np.append(False, failed[:-1])).sum())
    of_runs = hypergeom.cdf(runs, size, size - count + 1, count)
    of_places = kstest((np.flatnonzero(failed) + 0.5) / size, "uniform").pvalue
    if min(of_runs, of_places) < _FALSE_ALARM:
        return (
            "fail in runs, so they are sorted, drift or are serially correlated. Hold out "
            "independent draws"
        )
    return ""
