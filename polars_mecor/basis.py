"""A request for a spline, a polynomial or a scaled variable."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Basis:
    """A predictor that expands into columns with learned knots or centres, as a formula's `ns(a, 3)` gives it."""

    name: str
    column: Any
    """The column that it expands or, for a curve in an error-prone variable, the study."""
    function: str
    arguments: Mapping[str, Any]
