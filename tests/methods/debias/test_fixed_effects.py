"""How `debias` weights the validated pairs within absorbed strata."""

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm


@pytest.mark.parametrize(("n_pairs", "n_single"), [(1500, 1000), (0, 4000), (2000, 0)])
def test_rows_may_be_validated_in_pairs_or_singly_or_both(n_pairs, n_single):
    """Large units share more of their error than small ones, so weights that favour either size give a bias."""
    rng = np.random.default_rng(0)
    sizes = np.resize([2, 2, 2, 14], 10_000)
    unit, n = np.repeat(np.arange(len(sizes)), sizes), sizes.sum()
    own, effect = rng.normal(size=n), rng.normal(size=len(sizes))
    x = own + rng.normal(0, np.where(sizes == 2, 0.2, 1.5))[unit]
    validated = np.isin(np.arange(n) // 2, rng.permutation(n // 2)[:n_pairs]) | (rng.permutation(n) < n_single)
    columns = {"unit": unit, "y": 0.5 * x + effect[unit] + rng.normal(0, 0.5, n), "w": own + rng.normal(0, 0.7, n)}
    data = pl.DataFrame(columns | {"x": np.where(validated, x, np.nan)}, nan_to_null=True)
    found = pm.debias(data, "y ~ Validation(w, x) | unit").row(0, named=True)
    assert abs(found["estimate"] - 0.5) < 3 * found["std_error"] < 0.15
