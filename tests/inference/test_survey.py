"""Survey strata, against the stratified jackknife and linearisation done by hand."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import polars_mecor as pm
from polars_mecor.frames.source import fetch
from polars_mecor.inference import pools, units
from polars_mecor.inference.clusters import covariance as cluster_covariance
from tests.helpers import COMMON, VALIDATION, arrays, people, same, tidy

pytestmark = pytest.mark.filterwarnings("ignore::polars_mecor.FewClustersWarning")
DESIGN = {"weights": "weight", "survey_strata": "stratum", "cluster": "psu"}
# Twelve strata: eleven of two clusters and one of three. Clusters are numbered afresh in each, as in NHANES.
SURVEY = (
    people(1500, seed=3)
    .with_columns(stratum=(pl.col("clinic") // 2).clip(0, 11))
    .with_columns(pl.col("y", "q", "y_ref", "y1", "y2") + pl.col("stratum") % 3)
    .with_columns(psu=pl.col("clinic") - 2 * pl.col("stratum"), time=pl.col("time") + pl.col("years") / 100)
)


def replicated(name, rows):
    """The variance from refitting some rows with each of the design's replicate weights."""
    whole, variance = tidy(rows, name, weights="weight")["estimate"].to_numpy(), 0
    for stratum, psu in SURVEY.select("stratum", "psu").unique().rows():
        n = SURVEY.filter(stratum=stratum)["psu"].n_unique()
        kept = rows.filter((pl.col("stratum") != stratum) | (pl.col("psu") != psu))
        weight = pl.col("weight") * pl.when(stratum=stratum).then(n / (n - 1)).otherwise(1)
        variance += (n - 1) / n * (tidy(kept, name, weights=weight)["estimate"].to_numpy() - whole) ** 2
    return variance


def quantiles(table):
    return (table["conf_high"] - table["estimate"]) / table["std_error"]


@pytest.mark.parametrize("name", ["validation", "outcome", "logistic", "cox"])
def test_the_stratified_jackknife_and_the_designs_degrees_of_freedom(name):
    table = tidy(SURVEY, name, **DESIGN)
    assert_allclose(table["std_error"] ** 2, replicated(name, SURVEY), rtol=1e-5)
    assert_allclose(quantiles(table), stats.t.ppf(0.975, 25 - 12))


@pytest.mark.parametrize("name", ["validation", "logistic"])
@pytest.mark.parametrize("most_rows", [100, units.MOST_UNBLOCKED_ROWS])
def test_a_subpopulation_keeps_the_whole_design(name, most_rows, monkeypatch):
    """It lacks one stratum, and one cluster of each of three others, where a filter would leave a lone cluster."""
    monkeypatch.setattr(units, "MOST_UNBLOCKED_ROWS", most_rows)
    frame = SURVEY.with_columns(member=~pl.col("clinic").is_in([0, 1, 2, 5, 7]) & (pl.col("years") > 0.8))
    table = tidy(frame, name, by="member", **DESIGN).filter("member")
    # A large logistic fit is deleted from by one Newton step.
    assert_allclose(
        table["std_error"] ** 2, replicated(name, frame.filter("member")), rtol=0.03 if most_rows == 100 else 1e-5
    )
    assert_allclose(quantiles(table), stats.t.ppf(0.975, 20 - 11))
    with pytest.raises(pm.MecorError, match=r"only one cluster.*stratum=1.*Merge.*by="):
        tidy(frame.filter("member"), name, **DESIGN)
    with pytest.warns(pm.DroppedRowsWarning):
        same(tidy(frame.with_columns(z=pl.when("member").then("z")), name, **DESIGN), table, 1e-7)


@pytest.mark.parametrize("name", COMMON)
def test_scores_and_the_bootstrap_are_near_the_jackknife(name, monkeypatch):
    frame = SURVEY.with_columns(psu=pl.int_range(pl.len()) % 8)
    expected = tidy(frame, name, **DESIGN)["std_error"]
    assert_allclose(
        tidy(frame, name, **DESIGN, inference="bootstrap", n_boot=400, seed=0)["std_error"], expected, rtol=0.15
    )
    monkeypatch.setattr(cluster_covariance, "MOST_DELETED", 0)
    assert_allclose(tidy(frame, name, **DESIGN)["std_error"], expected, rtol=0.08)


def test_the_bootstrap_with_two_clusters_in_a_stratum():
    """Drawing two of the two would halve the variance."""
    fit = pm.fit(
        SURVEY, "y", VALIDATION, method="standard", **DESIGN, inference=["bootstrap", "sandwich"], n_boot=4000, seed=0
    )
    table, draws = fit.tidy(), fit.draws().drop("draw").to_numpy()
    assert_allclose(table["std_error"], fit.tidy("sandwich")["std_error"], rtol=0.05)
    width = np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)
    assert_allclose(table["conf_high"] - table["conf_low"], width * stats.t.ppf(0.975, 13) / stats.norm.ppf(0.975))
    assert_allclose(table["p_value"], 2 * stats.t.sf(abs(table["statistic"]), 13))


def test_without_cluster_each_row_is_one():
    y, z, weight, stratum = arrays(SURVEY, "y z weight stratum")
    design = np.column_stack([np.ones(len(y)), z])
    moves = np.linalg.solve(design.T * weight @ design, design.T * weight).T
    moves *= ((y - design @ (y @ moves)) / (1 - (design * moves).sum(axis=1)))[:, None]
    variance = sum(len(own) * own.var(axis=0, ddof=1) for own in (moves[stratum == h] for h in range(12)))
    table = pm.regcal(SURVEY, "y", pm.AssumedVariance("z", 0), weights="weight", survey_strata="stratum")
    assert_allclose(table.select("std_error", "naive_std_error").to_numpy().T ** 2, [variance] * 2, rtol=1e-7)
    assert_allclose(quantiles(table), stats.t.ppf(0.975, 1500 - 12))


@pytest.mark.parametrize("most_rows", [100, units.MOST_UNBLOCKED_ROWS])
def test_blocks_keep_the_variance_between_strata_out(most_rows, monkeypatch):
    monkeypatch.setattr(units, "MOST_UNBLOCKED_ROWS", most_rows)
    monkeypatch.setattr(pools, "MOST_BLOCKS", 600)
    frame = SURVEY.with_columns(y=pl.col("y") + 3 * pl.col("stratum"))
    fit = pm.fit(
        frame,
        "y",
        pm.AssumedVariance("w", 0.3),
        method="standard",
        survey_strata="stratum",
        inference=["bootstrap", "sandwich"],
        seed=0,
    )
    assert_allclose(fit.tidy()["std_error"], fit.tidy("sandwich")["std_error"], rtol=0.12)


@pytest.mark.parametrize("design", [DESIGN, {"survey_strata": "stratum"}])
@pytest.mark.parametrize("inference", ["sandwich", "bootstrap"])
def test_streams_and_partitions(design, inference, monkeypatch):
    options = {
        "by": "half",
        "inference": inference,
        "n_boot": 30 if inference == "bootstrap" else None,
        "seed": 0,
        **design,
    }
    expected = tidy(SURVEY, "validation", **options)
    monkeypatch.setattr(fetch, "BUDGET", 100)
    same(tidy(SURVEY.lazy(), "validation", **options), expected)
    same(tidy(pm.Partitions(SURVEY.iter_slices(400)), "validation", **options), expected)


@pytest.mark.parametrize("inference", ["delta", "zerovar", "fieller"])
def test_other_kinds_refuse(inference):
    with pytest.raises(pm.MecorError, match=r"would ignore 'survey_strata'.*'sandwich' or 'bootstrap'"):
        pm.regcal(SURVEY, "y", VALIDATION, survey_strata="stratum", inference=inference)
