"""Regression calibration: the outcome is fitted on the true covariates' means, given all that was measured."""

from polars_mecor.methods.regcal import blup, efficient, standard, validation

METHODS = [*standard.METHODS, *validation.METHODS, *efficient.METHODS, *blup.METHODS]
