"""The likelihood, averaged over the true values."""

from polars_mecor.core.estimators.method import Method

METHODS: list[Method] = []
