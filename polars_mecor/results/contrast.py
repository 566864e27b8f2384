"""Linear combinations of the coefficients."""

from typing import Any

import polars as pl

from polars_mecor.results.tables import Tables


def contrast(tables: Tables, weights: Any, inference: str, exponentiate: bool | None) -> pl.DataFrame:
    raise NotImplementedError
