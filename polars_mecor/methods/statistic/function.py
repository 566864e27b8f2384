"""Call the caller's function, and read what it returns."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError, listed
from polars_mecor.numerics.arrays import Array

StatisticFunction: TypeAlias = Callable[[pl.DataFrame, Array], Any]


def evaluated(function: StatisticFunction, rows: pl.DataFrame, weights: Array, where: str) -> dict[str, float]:
    """Give the function's numbers by name, with NaN for any that is not finite. It gets copies, which it may change."""
    try:
        found = function(rows.clone(), weights.copy())
    except Exception as error:
        raise MecorError(f"The function failed on {where}, with {type(error).__name__}: {error}") from error
    numbers = {}
    for name, value in found.items() if hasattr(found, "items") else [("statistic", found)]:
        try:
            if isinstance(value, str | bytes) or np.iscomplexobj(value):
                raise TypeError
            number = np.asarray(value, float).item()
        except (TypeError, ValueError):
            raise MecorError(
                "The function must return a number, or a mapping of names to numbers, as from dict(zip(names, "
                f"values)). On {where} it gave a {type(value).__name__} as {name!r}."
            ) from None
        numbers[str(name)] = number if np.isfinite(number) else np.nan
    return numbers


class Redrawn:
    """Calls the function on resamples, where a failure gives NaN and is remembered."""

    def __init__(self, function: StatisticFunction, names: list[str]) -> None:
        self._function, self._names = function, names
        self.first_failure = ""

    def __call__(self, rows: pl.DataFrame, weights: Array) -> list[float]:
        try:
            found = evaluated(self._function, rows, weights, "a resample")
            if new := [name for name in found if name not in self._names]:
                raise MecorError(f"Its names must not change, and a resample gave {listed(new)}.")
        except MecorError as error:
            self.first_failure, found = self.first_failure or str(error), {}
        return [found.get(name, np.nan) for name in self._names]
