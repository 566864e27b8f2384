"""Look at each number's extremes, for infinities and for codes that stand for a missing value."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from polars_mecor.cautions import Caution
from polars_mecor.errors import MecorError, SuspectDataWarning
from polars_mecor.frames.source.values import INFINITE
from polars_mecor.numerics.arrays import Array

WHOLE_CODES = re.compile(r"[789]|77+|88+|9+[5-9]|999+\d|555+|666+|1111+|10{8,}")
"""What surveys write for refused, unknown or not asked. Float32 rounds a long run of nines to a power of ten."""
DECIMAL_CODES = re.compile(r"(9{2,}|7{3,}|8{3,})\.[789]+")
"""Such codes in a column with decimal places, as 99.9 is."""
INTEGER_LIMITS = frozenset(float(2**bits - less) for bits in (7, 8, 15, 16, 31, 32, 63, 64) for less in (0, 1))
"""The ends of the integer types."""
LEAST_FILL_VALUE = 1e20
"""No measurement is as large as this, and the fill values of scientific files are."""
MOST_CODES = 12
"""The most values that are set aside as possible codes, in one column of one batch. Each costs a scan of it."""


def may_be_code(value: float) -> bool:
    """Say whether a value is one that files use for a missing one, such as −1, 99, 255 or 999.9."""
    size = abs(value)
    if size >= LEAST_FILL_VALUE or size in INTEGER_LIMITS or value in range(-9, 0):
        return True
    if size.is_integer():
        return WHOLE_CODES.fullmatch(f"{size:.0f}") is not None
    # Seven digits are all that a Float32 keeps.
    return DECIMAL_CODES.fullmatch(f"{size:.7g}") is not None or f"{value:.7g}" in ("-9.9", "-9.99")


@dataclass
class Extremes:
    """One column's range, with any extreme values that may be codes set aside.

    Adding the extremes of two batches gives those of both.
    """

    codes: Counter[float] = field(default_factory=Counter)
    """How often each value that may be a code lay beyond all the others."""
    low: float = np.inf
    high: float = -np.inf
    """The range of the others."""

    @classmethod
    def of(cls, label: str, values: Array, low: float | None = None) -> "Extremes":
        """Find the range of some values, less any extreme ones that may be codes. `low` is the least, if known."""
        codes: Counter[float] = Counter()
        while len(values):
            low = float(np.fmin.reduce(values) if low is None else low)
            high = float(np.fmax.reduce(values))
            if np.isinf(low) or np.isinf(high):
                raise MecorError(f"{label!r} {INFINITE}")
            if np.isnan(low):
                break
            code = next(filter(may_be_code, (high, low)), None)
            if code is None or len(codes) == MOST_CODES:
                return cls(codes, low, high)
            others = values[values != code]
            codes[code] = len(values) - len(others)
            values, low = others, None
        return cls(codes)

    def __add__(self, other: "Extremes") -> "Extremes":
        return Extremes(self.codes + other.codes, min(self.low, other.low), max(self.high, other.high))

    def cautions(self, label: str) -> Iterator[Caution]:
        """Warn of any possible codes that lie far from the column's other values."""
        if self.low > self.high:
            return  # There are no other values to judge them by.
        suspects, low, high = self._suspects()
        if suspects:
            shown = [
                f"{code:.0f}" if code.is_integer() and abs(code) < LEAST_FILL_VALUE else repr(code)
                for code in sorted(suspects)
            ]
            rows = sum(self.codes[code] for code in suspects)
            replaced = shown[0] if len(shown) == 1 else f"[{', '.join(shown)}]"
            yield Caution.of(
                SuspectDataWarning,
                f"{label!r} is {' or '.join(shown)} in {rows:,} row{'s' * (rows > 1)}, and otherwise lies between "
                f"{low:.4g} and {high:.4g}. If that is a code for a missing value, use "
                f"pl.col({label!r}).replace({replaced}, None). It was fitted as a number.",
            )

    def _suspects(self) -> tuple[list[float], float, float]:
        """Find the possible codes that stand out, and the lowest and highest of the values that seem real.

        They are judged from the nearest outwards, and one that seems real widens the range for the rest. But −1 to −9
        don't widen a range that has no negative value if there is a code such as −99 too: they are likely its kin.
        """
        low, high = self.low, self.high
        suspects = []
        for code in sorted(self.codes, key=lambda code: max(self.low - code, code - self.high)):
            if _stands_out(code, self.codes[code], low, high):
                suspects.append(code)
            elif not (-9 <= code < 0 <= low and min(self.codes) < -9):
                low, high = min(low, code), max(high, code)
        return suspects, low, high


def _stands_out(code: float, count: int, low: float, high: float) -> bool:
    """Say whether a value in `count` rows lies suspiciously far outside the range from `low` to `high`.

    The likelier that it would come by chance, the farther out it must lie. So the bar is highest for a single digit,
    which must also be repeated, and for a value in one row alone.
    """
    gap = max(low - code, code - high)
    span = high - low
    only_negative = code < 0 <= low
    if abs(code) < 10:
        far_negative = only_negative and (gap >= 7 or (gap >= 2 and span >= 10 and count > 4))
        return count > 1 and span > 0 and (far_negative or gap >= max(span, 4))
    if count == 1:
        return gap > 3 * span > 0
    return only_negative or (gap > span / 2 and (span > 0 or abs(code) >= 999))
