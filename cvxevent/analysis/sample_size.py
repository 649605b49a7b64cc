"""How many samples a design needs in order to hold in the world (Campi and Garatti 2011)."""

import math
from bisect import bisect_left

import numpy as np
from scipy.special import gammaln, logsumexp

from cvxevent.arrays import fraction, whole_number


def sample_size(alpha: float, n_variables: int, confidence: float, discard: int = 0) -> int:
    """The least N at which a convex design holds with probability `alpha`, at the given confidence.

    The design has `n_variables` variables and holds on all of N independent samples but `discard`.
    With k = discard and d = n_variables, N is the least with
    C(k + d - 1, k) BinomCDF(k + d - 1; N, 1 - alpha) <= 1 - confidence.
    """
    alpha = fraction(alpha, "alpha", allow_one=False)
    limit = math.log1p(-fraction(confidence, "confidence", allow_one=False))
    k = whole_number(discard, "discard", 0)
    top = k + whole_number(n_variables, "n_variables", 1) - 1
    counts = np.arange(top + 1)

    def is_enough(n: int) -> bool:
        # In logarithms, since the two factors overflow and underflow long before their product
        # does.
        choices = np.append(0.0, np.cumsum(np.log(float(n) - counts[:-1]))) - gammaln(counts + 1)
        tail = logsumexp(
            choices + counts * math.log1p(-alpha) + (float(n) - counts) * math.log(alpha)
        )
        return bool(math.log(math.comb(top, k)) + tail <= limit)

    high = top + 1
    while not is_enough(high):
        high *= 2
    return bisect_left(range(high + 1), True, lo=top + 1, key=is_enough)
