"""A value far from all the rest is named, and a long tail is not."""

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from polars_mecor.frames.read.extremes import Extremes
from tests.helpers import PEOPLE, ignoring, same

ROW = pl.int_range(pl.len())
MODEL = "y ~ Validation(s, x) + z"


def said(values, n_batches=1):
    ends = sum((Extremes.of("a", batch) for batch in np.array_split(values * 1.0, n_batches)), Extremes())
    return " ".join(each.messages.item() for each in ends.cautions("a"))


@pytest.mark.parametrize("n_batches", [1, 7])
@pytest.mark.parametrize("rows", [400, 50_000])
@pytest.mark.parametrize("value", [32742, -4321.5, 3e30])
@pytest.mark.parametrize("every", [3, 50, 10**6])
def test_any_far_value_is_named_and_counted(value, every, rows, n_batches):
    column = np.random.default_rng(0).normal(size=rows)
    column[5::every], column[1::3] = value, np.nan
    assert f"is {value:g} in {(column == value).sum():,} row" in said(column, n_batches)


def test_values_at_both_ends_and_among_incomes():
    rng = np.random.default_rng(0)
    assert "is -555 or 1234 in 2 rows" in said(np.r_[rng.normal(size=300), -555, 1234])
    assert "is -9 or 9999999 in 20 rows" in said(np.r_[rng.lognormal(10, 1, 2000), [-9, 9999999] * 10])


TAILS = {
    "lognormal": lambda rng, n: rng.lognormal(10, 2, n),
    "Pareto": lambda rng, n: 1e4 * (1 + rng.pareto(1.16, n)),
    "rounded": lambda rng, n: (2e4 * (1 + rng.pareto(1.5, n))).round(-4),
    "top-coded": lambda rng, n: rng.lognormal(10, 1, n).clip(0, 150_000),
    "shared by a firm's rows": lambda rng, n: np.repeat(1 + rng.pareto(1.2, n // 10), 10),
    "zero for none": lambda rng, n: rng.normal(10, 0.1, n) * (rng.random(n) < 0.9),
    "doses": lambda rng, n: rng.choice([0, 1, 10, 100, 1000], n),
}


@pytest.mark.parametrize("kind", TAILS)
def test_a_long_tail_is_not_far(kind):
    rng = np.random.default_rng(0)
    assert not [text for n in (300, 5000) * 40 if (text := said(TAILS[kind](rng, n), 2))]


def test_the_weights_of_a_design_are_not_far():
    pm.regcal(
        PEOPLE.with_columns(weight=pl.when(ROW % 10 == 0).then(8).otherwise(1 + ROW % 2)), MODEL, weights="weight"
    )


def test_a_row_of_totals():
    frame = PEOPLE.select("y", "s", "x", "z") + 5
    with ignoring(pm.MecorWarning):
        fit = pm.fit(pl.concat([frame, frame.sum()]), MODEL, method="standard")
    assert fit.warnings()["message"].str.contains("row of totals").sum() == 4


@pytest.mark.parametrize("value", [-np.finfo(float).max, 8.98846567431158e307])
def test_a_number_too_large_to_square_is_refused_with_a_remedy(value):
    frame = PEOPLE.with_columns(z=pl.when(ROW < 9).then(value).otherwise("z"))
    with pytest.raises(pm.MecorError, match=r"'z' has the value .*e\+30.*pl.when\(pl.col\('z'\).abs\(\) < 1e\+150\)"):
        pm.regcal(frame, MODEL)
    with pytest.warns(pm.DroppedRowsWarning):
        mended = pm.regcal(frame.with_columns(pl.when(pl.col("z").abs() < 1e150).then(pl.col("z"))), MODEL)
    same(mended, pm.regcal(PEOPLE[9:], MODEL))


def test_far_values_are_named_in_the_stead_of_collinearity():
    filled = PEOPLE.with_columns(pl.when(ROW == 7).then(1e20).otherwise(name).alias(name) for name in ("s", "z"))
    with pytest.raises(pm.MecorError, match=r"'z' is 1e\+20 in 1 row") as caught:
        pm.regcal(filled, MODEL)
    assert "collinear" not in str(caught.value)
