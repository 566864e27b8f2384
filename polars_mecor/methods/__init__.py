"""A file or a folder for each verb. Each declares, in its own `METHODS`, what it supports."""

from polars_mecor.contract import Method
from polars_mecor.methods import debias, mle, moments, regcal, simex

METHODS: tuple[Method, ...] = (*debias.METHODS, *regcal.METHODS, *moments.METHODS, *mle.METHODS, *simex.METHODS)
