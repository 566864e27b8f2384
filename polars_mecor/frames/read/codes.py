"""Look at each number's extremes, for infinities and for codes that stand for a missing value."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from polars_mecor.cautions import Caution
from polars_mecor.core.algebra.arrays import Array
from polars_mecor.errors import MecorError, SuspectDataWarning
from polars_mecor.frames.source.values import INFINITE

DIGITS = re.compile(r"[789]|77+|88+|9+[5-9]|999+\d|555+|666+|1111+|10{8,}")
"""What surveys write for refused, unknown or not asked. Float32 rounds a long run of nines to a power of ten."""
LIMITS = frozenset(float(2**bits - less) for bits in (7, 8, 15, 16, 31, 32, 63, 64) for less in (0, 1))
"""The ends of the integer types."""
HUGE = 1e20
MOST_CODES = 12


def may_be_code(value: float) -> bool:
    size = abs(value)
    if size >= HUGE or size in LIMITS or value in range(-9, 0):
        return True
    if size.is_integer():
        return DIGITS.fullmatch(f"{size:.0f}") is not None
    return re.fullmatch(r"(9{2,}|7{3,}|8{3,})\.[789]+", f"{size:.7g}") is not None or f"{value:.7g}" in (
        "-9.9",
        "-9.99",
    )


@dataclass
class Extremes:
    """Of one column. Those of parts add."""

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
            low, high = float(np.fmin.reduce(values) if low is None else low), float(np.fmax.reduce(values))
            if np.isinf(low) or np.isinf(high):
                raise MecorError(f"{label!r} {INFINITE}")
            if np.isnan(low):
                break
            code = next(filter(may_be_code, (high, low)), None)
            if code is None or len(codes) == MOST_CODES:
                return cls(codes, low, high)
            others = values[values != code]
            codes[code], values, low = len(values) - len(others), others, None
        return cls(codes)

    def __add__(self, other: "Extremes") -> "Extremes":
        return Extremes(self.codes + other.codes, min(self.low, other.low), max(self.high, other.high))

    def cautions(self, label: str) -> Iterator[Caution]:
        low, high, suspects = self.low, self.high, list[float]()
        if low > high:
            return
        for code in sorted(self.codes, key=lambda code: max(self.low - code, code - self.high)):
            if _stands_out(code, self.codes[code], low, high):
                suspects.append(code)
            elif not (-9 <= code < 0 <= low and min(self.codes) < -9):
                low, high = min(low, code), max(high, code)
        if suspects:
            shown = [
                f"{code:.0f}" if code.is_integer() and abs(code) < HUGE else repr(code) for code in sorted(suspects)
            ]
            rows = sum(self.codes[code] for code in suspects)
            replaced = shown[0] if len(shown) == 1 else f"[{', '.join(shown)}]"
            yield Caution.of(
                SuspectDataWarning,
                f"{label!r} is {' or '.join(shown)} in {rows:,} row{'s' * (rows > 1)}, and otherwise lies between "
                f"{low:.4g} and {high:.4g}. If that is a code for a missing value, use "
                f"pl.col({label!r}).replace({replaced}, None). It was fitted as a number.",
            )


def _stands_out(code: float, count: int, low: float, high: float) -> bool:
    """The likelier that a value would come by chance, the farther out it must lie."""
    gap, span = max(low - code, code - high), high - low
    if abs(code) < 10:
        negative = code < 0 <= low and (gap >= 7 or (gap >= 2 and span >= 10 and count > 4))
        return count > 1 and span > 0 and (negative or gap >= max(span, 4))
    if count == 1:
        return gap > 3 * span > 0
    return code < 0 <= low or (gap > span / 2 and (span > 0 or abs(code) >= 999))
