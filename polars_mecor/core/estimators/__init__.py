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
from polars_mecor.core.estimators.likelihood.estimate import held_bootstrap
from polars_mecor.core.estimators.method import Method
from polars_mecor.core.families.family import Family
from polars_mecor.core.fitting import holds_rows
from polars_mecor.options import Options

METHODS: tuple[Method, ...] = tuple(
    method
    for module in (raking, absorbed, standard, moments, validation, efficient, blup, mle, likelihood, simex)
    for method in module.METHODS
)


def needs_every_row(method: Method, family: Family, options: Options) -> bool:
    """Say whether a call holds all the main sample's rows in memory, for its fit or for its bootstrap."""
    resampled_in_memory = method.bootstrap is held_bootstrap and "bootstrap" in options.inference
    return resampled_in_memory or holds_rows(family, simulated=method.simulates)
