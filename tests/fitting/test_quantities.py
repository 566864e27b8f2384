"""Derivatives by imaginary steps, against those worked out by hand."""

import numpy as np
import pytest

from polars_mecor.fitting import quantities
from polars_mecor.fitting.quantities import Given, Linearised


@pytest.mark.parametrize("steps_in_a_call", [1, 2, 4, 100])
def test_derivatives_are_exact_however_the_components_share_calls(monkeypatch, steps_in_a_call):
    rng = np.random.default_rng(0)
    top, bottom, unused = (Given(rng.uniform(1, 2, shape)) for shape in [(5, 3), (2, 1, 3), (5, 2)])
    monkeypatch.setattr(quantities, "BATCH_NUMBERS", steps_in_a_call * 2 * 5 * 3)
    ratio = Linearised(lambda at: at[top] / at[bottom], (2, 5))

    in_bottom = (-top.value / bottom.value**2)[..., None] * np.eye(3)
    in_top = (np.ones((5, 3)) / bottom.value)[..., None] * np.eye(3)
    expected = np.concatenate([in_bottom, np.zeros((2, 5, 3, 2)), in_top], axis=-1)
    np.testing.assert_allclose(ratio.jacobian([bottom, unused, top]), expected, rtol=1e-14)
