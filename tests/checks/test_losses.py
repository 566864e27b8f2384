"""What dropping incomplete rows does to a subset, and what a call's other columns say of its error."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import polars_mecor as pm
from polars_mecor.frames.source import fetch
from tests.checks.test_sampling_design import DESIGNS, DRAWN, PEOPLE, RANDOM, VALIDATION, only, said

TWO_PHASE = PEOPLE.with_columns(only("x", DRAWN))


@pytest.mark.parametrize("verb", [pm.debias, pm.regcal])
@pytest.mark.parametrize("study", DESIGNS)
def test_a_covariate_known_only_in_the_subset_is_refused(verb, study):
    with pytest.raises(pm.MecorError, match=r"and 0 of the .* others. 'z' is missing"):
        verb(TWO_PHASE.with_columns(only("z", DRAWN)), "y", [study, "z"])


def test_the_subset_alone_with_weights_is_the_remedy():
    subset = TWO_PHASE.filter(DRAWN)
    found = pm.debias(subset, "y", [VALIDATION, "z"], weights=1 / pl.col("chance"))["estimate"]
    y, *terms, chance = subset.select("y", "x", "z", "chance").to_numpy().T
    assert np.allclose(found, sm.WLS(y, sm.add_constant(np.column_stack(terms)), 1 / chance).fit().params)


def test_cells_known_only_in_the_subset_are_refused():
    with pytest.raises(pm.MecorError, match="'high' is missing"):
        pm.debias(TWO_PHASE.with_columns(only("high", DRAWN)), "y", DESIGNS[0])


@pytest.mark.parametrize("study", DESIGNS)
def test_a_covariate_completed_in_the_subset_is_warned_of_in_memory_and_in_parts(study, monkeypatch):
    data = TWO_PHASE.with_columns(only("z", DRAWN | (pl.col("luck") < 0.4)))
    text = said(pm.debias, data, "y", [study, "z"]).partition("filter")[0]
    monkeypatch.setattr(fetch, "BUDGET", 100)
    parts = pm.Partitions([part.lazy() for part in data.sort("high").iter_slices(2000)])
    assert "Dropping incomplete rows" in text and text in said(pm.debias, parts, "y", [study, "z"])


@pytest.mark.parametrize("study", DESIGNS)
@pytest.mark.parametrize("complete", [pl.col("luck") < 0.6, pl.col("luck") < 0.6 + 0.3 * pl.col("high")])
def test_gaps_that_ignore_validation_are_let_be(study, complete):
    assert not said(pm.debias, TWO_PHASE.with_columns(only("z", complete)), "y", [study, "z"])


def test_a_subset_drawn_from_the_complete_rows_is_let_be():
    complete = pl.col("luck") < 0.6
    data = TWO_PHASE.with_columns(only("z", complete), only("x", complete))
    assert not said(pm.debias, data, "y", [DESIGNS[0], "z"])


@pytest.mark.parametrize("verb", [pm.debias, pm.regcal])
def test_a_swapped_substitute_and_reference_are_named(verb):
    data = PEOPLE.with_columns(only("x", RANDOM))
    assert "swapped" in said(verb, data, "y", pm.Validation("x", "w"))
    assert not said(verb, data.with_columns(only("w", RANDOM)), "y", VALIDATION)


@pytest.mark.parametrize("study", ["Replicates(w, w2)", "Calibration(w, c(w2, x))"])
def test_an_outcome_made_from_a_later_replicate_is_not_called_differential(study):
    row = pm.regcal(PEOPLE, f"I(y - w2) ~ {study} + z").row(1, named=True)
    assert abs(row["estimate"] - (0.5 - 1)) < 3 * row["std_error"]
    assert not said(pm.regcal, PEOPLE, f"I(y - w2) ~ {study} + z")


def test_the_efficient_method_refuses_such_an_outcome():
    with pytest.raises(pm.MecorError, match="error-prone 'w2'"):
        pm.regcal(PEOPLE, "I(y - w2) ~ Calibration(w, c(w2, x))", method="efficient")


@pytest.mark.parametrize("arm", [pl.col("half"), pl.col("half").cast(pl.String), pl.col("half") * 2.5])
def test_an_external_outcome_is_tested_on_the_predictors_that_its_frame_has(arm):
    def fit(leak, columns):
        data = PEOPLE.with_columns(arm=arm, w=pl.col("w") + leak * pl.col("half"))
        external = data.head(1000).with_columns(only("arm", pl.col("luck") < 0.95)).select(columns)
        return data.tail(5000), pm.External("w", "x", external), ["arm", "month"]

    assert "is differential" in said(pm.moments, *fit(0.4, ["w", "x", "arm"]))
    assert not said(pm.moments, *fit(0.4, ["w", "x"])) and not said(pm.moments, *fit(0, ["w", "x", "arm", "month"]))
    with_arm, without = (pm.moments(*fit(0, columns)) for columns in (["w", "x", "arm"], ["w", "x"]))
    assert np.allclose(with_arm["estimate"], without["estimate"]) and np.allclose(
        with_arm["conf_low"], without["conf_low"]
    )
