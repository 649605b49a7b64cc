"""Names that LP and MPS readers take, as near to the user's as they can be."""

import re
import unicodedata

import numpy as np

from cvxevent.arrays import Array

# CBC allows 100 characters, and a number and an index may follow.
_LONGEST = 70
# A reader would take these for a number, or for a word of the format.
_MISREAD = re.compile(
    r"\d|inf|nan|e([\de]|$)|(min|max)(imi[sz]e|imum)?$|(st|subject|such|bounds?|free|end|sos\d?|semis?|bin(ary|aries)?"
    r"|gen(erals?)?|int(egers?)?|obj|objsense|name|rows|columns|rhs|ranges|endata|marker|quadobj|qmatrix|qsection"
    r"|bound|scenario|lazy|user|pwlobj|delayed|sec)$",
    re.IGNORECASE,
)


def _legal(name: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = "".join(c if c.isascii() or not c.isalnum() else f"u{ord(c):04x}" for c in plain)
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", plain)[:_LONGEST]
    return f"_{plain}" if not plain or _MISREAD.match(plain) else plain


class Names:
    """Hands out each name once. A repeat gets #2, #3 and so on, which no other name can hold."""

    def __init__(self) -> None:
        self._uses: dict[str, int] = {}

    def table(self, name: str, shape: tuple[int, ...]) -> Array:
        """A name for each entry, such as flow(3,0)."""
        stem = _legal(name)
        self._uses[stem] = count = self._uses.get(stem, 0) + 1
        if count > 1:
            stem += f"#{count}"
        names = [
            f"{stem}({','.join(map(str, index))})" if index else stem for index in np.ndindex(shape)
        ]
        return np.array(names, dtype=object).reshape(shape)
