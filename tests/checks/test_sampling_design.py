"""Mistakes in how a subset was drawn or recorded are named, and their sound look-alikes are let be."""

import warnings

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm

VALIDATION = pm.Validation("w", "x")


def said(verb, *arguments, **options):
    """The text of a call's warnings, but for the count of dropped rows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        verb(*arguments, **options)
    return " ".join(str(each.message) for each in caught if each.category is not pm.DroppedRowsWarning)


def only(name, rows):
    return pl.when(rows).then(name).alias(name)


def people(n=6000):
    rng = np.random.default_rng(0)
    x, z, error, again, noise = rng.normal(size=(5, n))
    y = 0.5 * x + 0.3 * z + noise
    columns = {"x": x, "z": z, "w": x + 0.6 * error, "w2": x + 0.6 * again, "y": y, "month": np.arange(n) * 12 // n}
    columns |= {"lot": rng.random(n), "luck": rng.random(n), "high": y > 1, "chance": np.where(y > 1, 0.5, 0.05)}
    return pl.DataFrame(columns | {"yes": x > 0.3, "flagged": x + 0.4 * error > 0.3, "half": z > 0})


PEOPLE = people()
RANDOM, DRAWN = pl.col("lot") < 0.2, pl.col("lot") < pl.col("chance")
DESIGNS = [pm.Validation("w", "x", within="high"), pm.Validation("w", "x", probability="chance")]


@pytest.mark.parametrize("study", DESIGNS)
def test_a_key_known_only_in_the_subset_gives_no_estimate(study):
    with pytest.warns(pm.FailedFitWarning, match="key of by= must be known outside"):
        table = pm.debias(PEOPLE.with_columns(only("x", DRAWN), only("half", DRAWN)), "y", study, by="half")
    assert table["estimate"].is_null().all()


@pytest.mark.parametrize("verb", [pm.debias, pm.regcal])
@pytest.mark.parametrize("months", [(0, 5), (4, 7)])
def test_a_subset_from_only_some_months_is_named(verb, months):
    data = PEOPLE.with_columns(only("x", RANDOM & pl.col("month").is_between(*months)))
    assert "unlike all the rows in 'month'" in said(verb, data, "y", [VALIDATION, "z", "month"])


def test_a_subset_that_favours_a_predictor_suits_a_calibration_and_known_chances():
    data = PEOPLE.with_columns(p=0.1 + 0.2 * pl.col("half")).with_columns(only("x", pl.col("lot") < pl.col("p")))
    assert "unlike all the rows in 'half'" in said(pm.debias, data, "y", [VALIDATION, "z", "half"])
    assert not said(pm.regcal, data, "y", [VALIDATION, "z", "half"])
    for study in pm.Validation("w", "x", within="half"), pm.Validation("w", "x", probability="p"):
        assert not said(pm.debias, data, "y", [study, "z", "half"])


def test_cells_that_leave_out_the_months_are_not_enough():
    data = PEOPLE.with_columns(only("x", DRAWN & (pl.col("month") < 6)))
    assert "in 'month'" in said(pm.debias, data, "y", [DESIGNS[0], "month"])


@pytest.mark.parametrize(
    ("verb", "column", "model"),
    [
        (pm.debias, "x", ("y", VALIDATION)),
        (pm.regcal, "x", ("y", VALIDATION)),
        (pm.moments, "x", (VALIDATION, "z")),
        (pm.debias, "yes", (pm.Validation("flagged", "yes"), "z")),
        (pm.regcal, "w2", ("y", pm.Replicates(["w", "w2"]))),
        (pm.mle, "w2", ("y", pm.Replicates(["w", "w2"]))),
        (pm.regcal, "w2", ("y", pm.Calibration("w", ["w2", "x"]))),
    ],
)
def test_measures_that_were_filled_with_zeros_are_named(verb, column, model):
    filled = PEOPLE.with_columns((pl.col(name) * RANDOM.cast(int)).alias(name) for name in {column, "x"})
    text = said(verb, filled, *model)
    assert "filled with 0" in text and "differential" not in text
    assert "filled" not in said(verb, PEOPLE, *model)


@pytest.mark.parametrize("true", [pl.col("x").clip(0), pl.col("x") * (pl.col("luck") < 0.4)])
def test_true_zeros_are_let_be(true):
    data = PEOPLE.with_columns(x=true, w=true + pl.col("w") - pl.col("x"))
    assert not said(pm.debias, data, "y", VALIDATION)


def test_a_calibration_within_small_strata_is_not_called_differential():
    unit = pl.int_range(pl.len()) // 2
    effect = pl.col("z").first().over(unit)
    data = PEOPLE.with_columns(
        unit=unit,
        y=pl.col("y") + effect,
        w=pl.col("w") + 2 * pl.col("luck").first().over(unit),
        a=pl.when(unit % 3 == 0).then(pl.col("w2") + effect),
        b=pl.when(unit % 3 == 0).then(pl.col("x") + pl.col("lot") - 0.5 + effect),
    )
    assert not said(pm.regcal, data, "y ~ Calibration(w, c(a, b)) | unit")


def test_only_the_groups_at_fault_are_named():
    late = pl.col("month") > 5
    unmeasured = pl.when(pl.col("half") & ~RANDOM).then(0).otherwise("x")
    assert "never missing for half=True," in said(
        pm.debias, PEOPLE.with_columns(x=unmeasured), "y", VALIDATION, by="half"
    )
    data = PEOPLE.with_columns(only("x", RANDOM & ~(late & pl.col("half"))))
    text = said(pm.fit, data, "y", [VALIDATION, "month"], by="half", weights=1 + pl.col("luck"))
    assert "in 'month' for half=True (" in text
