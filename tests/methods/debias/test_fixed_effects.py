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


def test_two_rows_of_every_unit_may_be_validated():
    """That gives fewer pairs than independent draws would, and each row's partner stands for all its partners."""
    rng = np.random.default_rng(0)
    sizes = np.resize([2, 2, 2, 14], 10_000)
    unit, n = np.repeat(np.arange(len(sizes)), sizes), sizes.sum()
    own = rng.normal(size=n)
    x = own + rng.normal(0, np.where(sizes == 2, 0.2, 3))[unit]
    data = pl.DataFrame({"unit": unit, "y": 0.5 * x + rng.normal(0, 0.5, n), "w": own + rng.normal(0, 0.7, n), "x": x})
    data = data.with_columns(pl.when(pl.int_range(pl.len()).over("unit") < 2).then("x"), chance=2 / sizes[unit])
    found = pm.debias(data, "y ~ Validation(w, x, probability=chance) | unit").row(0, named=True)
    assert abs(found["estimate"] - 0.5) < 3 * found["std_error"] < 0.05


def test_a_small_subset_is_not_overfitted_by_many_terms():
    rng = np.random.default_rng(0)
    runs, size = 50, 1000
    row, terms = np.arange(runs * size), {f"z{j}": rng.normal(size=runs * size) for j in range(12)}
    y = 0.5 * terms["z0"] + rng.normal(size=len(row))
    columns = {"run": row // size, "unit": row // 5, "guess": y + rng.normal(0, 0.7, len(row))}
    data = pl.DataFrame(columns | terms | {"y": np.where(row % size % 33 == 0, y, np.nan)}, nan_to_null=True)
    fit = pm.fit(data, f"Validation(guess, y) ~ {' + '.join(terms)} | unit", method="debias", by="run")
    slopes = fit.tidy().filter(term="z0")
    assert ((slopes["conf_low"] < 0.5) & (slopes["conf_high"] > 0.5)).sum() >= 0.85 * runs
