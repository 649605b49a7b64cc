"""An event whose level is a variable: its coverage is smoothed, and not its quantile.

The quantile would also do in principle. But where the rows scale with the design, as a
classifier's do, a smaller design makes any miss of it look smaller, and the search shrinks to 0.
"""

import numpy as np
import scipy.sparse as sp

from cvxevent.arrays import Array
from cvxevent.expressions.tables import Memo
from cvxevent.local.quantile.tail import HUGE, Tail, bump, step
from cvxevent.lowered.event import LoweredEvent

# A band is as wide as if at least this share of the points could be given up.
_LEAST_TAIL = 0.05
# Points this near to the edge, in scaled units, are on it.
_TIED = 1e-9


class Count(Tail):
    """Its budget follows the level at the point that it looks at.

    `caution` points of it are held back.
    """

    def __init__(self, event: LoweredEvent) -> None:
        super().__init__(event)
        self._is_even = False  # The requirement's own quantile is that of the least level.
        self.caution = 0.0

    def look(self, x: Array, memo: Memo) -> None:
        super().look(x, memo)
        self._asked = self._event.alpha.values(x, memo).item()
        self._set_budget(float(np.clip(np.nan_to_num(1 - self._asked), 0.0, 1.0)))

    def _level_gradient(self) -> Array:
        return self._event.alpha.gradient(self._x, sp.eye_array(1, format="csr"), self._memo)

    def set_band(self, share: float) -> None:
        """Smooth over the points that are nearest to the event's edge."""
        tail = max(min(self.count, self._counted - self.count), _LEAST_TAIL * self._counted)
        reach = min(round(2 * share * tail), self._counted - 1)
        self.spread = float(np.partition(np.abs(self.violation), reach)[reach])
        # Where the points all lie on the edge, as at a design of 0, any step parts them.
        self.width = min(self.spread, HUGE) if self.spread > _TIED else share

    def smoothed(self) -> float:
        """By how much the level is over the smoothed coverage."""
        offsets = np.clip(self.violation / self.width, -1.0, 1.0)
        density = self._weights * bump(offsets) / self.width
        self._band = np.flatnonzero(density), density[density > 0]
        return self._asked - self._weights @ step(-offsets) + self.caution * self._lightest[0]

    def smoothed_gradient(self) -> Array:
        return self._band_gradient() + self._level_gradient()[0]

    def worst_kept(self) -> float:
        return float(np.delete(self.violation, self._given_up).max())

    def exact_values(self, points: Array, rows: Array) -> Array:
        """And by how much the level is over the weight that the pattern keeps."""
        return np.append(
            super().exact_values(points, rows),
            self._asked - 1 + self._weights[self._given_up].sum(),
        )

    def exact_gradients(self, points: Array, rows: Array) -> Array:
        return np.vstack([super().exact_gradients(points, rows), self._level_gradient()])
