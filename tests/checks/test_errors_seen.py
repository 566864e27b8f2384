"""When a subset with no error, or with a few large ones, is worth a warning."""

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from tests.helpers import ignoring

ROW = np.arange(1000)


def warns(words, x, w, rng):
    """Say whether a fit that validates the first 300 rows gives a warning with these words."""
    columns = {"y": x + rng.normal(size=len(x)), "w": w, "x": np.where(ROW < 300, x, np.nan)}
    with ignoring(pm.MecorWarning):
        fit = pm.fit(pl.DataFrame(columns, nan_to_null=True), "y ~ Validation(w, x)", method="standard")
    return fit.warnings()["message"].str.contains(words).any()


@pytest.mark.parametrize(("n_yes", "suspect"), [(5, False), (50, True)])
def test_perfect_agreement_is_suspect_only_with_enough_of_each_value(n_yes, suspect):
    x = 1.0 * (ROW % (300 // n_yes) == 0)
    assert warns("exactly", x, x, np.random.default_rng(0)) == suspect


@pytest.mark.parametrize(("true", "measured", "gross"), [(0, 0.5, False), (1.5, -2.5, True), (5, 1, False)])
def test_ten_large_errors_are_too_few_if_each_moves_the_correction(true, measured, gross):
    """The first errors are too small to move it. The last lie at extreme true values, so they grow with the value."""
    rng = np.random.default_rng(0)
    x, sign, wrong = rng.normal(size=len(ROW)), np.where(ROW % 60 == 0, 1, -1), ROW % 30 == 0
    w = np.where(wrong, sign * measured, x + rng.normal(0, 0.02, len(ROW)))
    assert warns("gross errors", np.where(wrong, sign * true, x), w, rng) == gross
