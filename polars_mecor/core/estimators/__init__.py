"""One file for each method, which declares in `METHODS` what it supports. They are listed here."""

from polars_mecor.core.estimators import (
    absorbed,
    blup,
    efficient,
    likelihood,
    mle,
    moments,
    raking,
    simex,
    standard,
    validation,
)
from polars_mecor.core.estimators.method import Method

METHODS: tuple[Method, ...] = tuple(
    method
    for module in (raking, absorbed, standard, moments, validation, efficient, blup, mle, likelihood, simex)
    for method in module.METHODS
)
