"""One file for each method, which declares in `METHODS` what it supports. They are listed here."""

from polars_mecor.core.estimators import blup, efficient, mle, moments, simex, standard, validation
from polars_mecor.core.estimators.method import Method

METHODS: tuple[Method, ...] = tuple(
    method for each in (standard, moments, validation, efficient, blup, mle, simex) for method in each.METHODS
)
