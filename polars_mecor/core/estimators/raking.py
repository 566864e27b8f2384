"""Generalised raking."""

from polars_mecor.core.estimators.method import Method

METHODS: list[Method] = []
