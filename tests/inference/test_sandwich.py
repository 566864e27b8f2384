"""Standard errors against the jackknife, done the long way; and weights and clusters."""

from unittest import mock

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import polars_mecor as pm
from polars_mecor.fitting import holds_rows
from polars_mecor.inference.clusters import covariance as cluster_covariance
from tests.helpers import (
    CALLS,
    COMMON,
    LINEAR,
    OTHERS,
    PEOPLE,
    VALIDATION,
    arrays,
    data_for,
    declared,
    ignoring,
    jackknife,
    least_squares,
    noise_kept_by_each_person,
    same,
    tidy,
    unit_of,
)

INTERNAL = [name for name in CALLS if "external" not in name]


def without_each(unit, name, **options):
    """The estimates without each unit in turn. Their own standard errors are not wanted, so no cluster is deleted."""
    left_out = data_for(name).select(out=unit).unique()
    frame = data_for(name).with_columns(unit=unit).join(left_out, how="cross").filter(pl.col("unit") != pl.col("out"))
    with mock.patch.object(cluster_covariance, "MOST_DELETED", 0):
        return tidy(frame, name, by="out", **options)["estimate"].to_numpy().reshape(left_out.height, -1)


def fits_all_groups_at_once(name):
    """The others take seconds to fit without each row. They meet the jackknife by way of clusters."""
    method, family = declared(name)
    return not (method.true_values or holds_rows(family, simulated=method.simulates))


@pytest.mark.parametrize(
    ("name", "weights"),
    [(name, None) for name in INTERNAL if name in COMMON]
    + [(name, "weight") for name in INTERNAL if name in COMMON or fits_all_groups_at_once(name)],
)
def test_sandwich_is_near_the_jackknife(name, weights):
    expected = jackknife(without_each(unit_of(name), name, weights=weights))
    assert_allclose(tidy(PEOPLE, name, weights=weights)["std_error"], expected, rtol=0.05)


@pytest.mark.parametrize("name", INTERNAL)
def test_clusters_are_deleted_one_at_a_time(name):
    with noise_kept_by_each_person():
        expected = jackknife(without_each(pl.col("clinic"), name, weights="weight"))
        table = tidy(data_for(name).lazy(), name, weights="weight", cluster="clinic")
    # A deleted event keeps its place among Efron's ties.
    tolerance = 0.02 if declared(name).family.survival else 1e-6
    if declared(name).method.true_values or not declared(name).deletes_clusters:
        # Raking keeps the scores of the whole sample's naive fit, and sums are right only to the first order.
        tolerance = 0.03
    assert_allclose(table["std_error"], expected, rtol=tolerance)


@pytest.mark.parametrize("name", [name for name in CALLS if name not in COMMON])
def test_units_are_clusters_of_one(name, monkeypatch):
    monkeypatch.setattr(cluster_covariance, "MOST_DELETED", 0)
    with noise_kept_by_each_person():
        alone, clustered = (tidy(data_for(name), name, cluster=each) for each in (None, unit_of(name)))
    assert_allclose(clustered["std_error"], alone["std_error"], rtol=2e-3)  # n / (n - 1) is a factor of 1.00125.


@pytest.mark.parametrize("name", COMMON)
def test_many_clusters_use_summed_scores(name, monkeypatch):
    pairs = pl.int_range(pl.len()) // 2
    exact = tidy(PEOPLE, name, cluster=pairs, by="half")
    monkeypatch.setattr(cluster_covariance, "MOST_DELETED", 0)
    assert_allclose(tidy(PEOPLE, name, cluster=pairs, by="half")["std_error"], exact["std_error"], rtol=0.08)


def test_clusters_of_copies_add_no_information():
    copies = pl.concat([PEOPLE.with_row_index("person")] * 3).sample(fraction=1, shuffle=True, seed=0)
    for inference in "sandwich", "bootstrap":
        table = tidy(copies, "validation", cluster="person", inference=inference, seed=0)
        assert_allclose(table["std_error"], tidy(PEOPLE, "validation")["std_error"], rtol=0.1)


def test_a_cluster_that_alone_holds_a_level():
    frame = PEOPLE.with_columns(site=pl.when(pl.col("clinic") == 0).then(pl.lit("west")).otherwise("site"))
    with pytest.warns(pm.FewClustersWarning, match="lies in a single cluster"):
        table = tidy(frame, "validation", cluster="clinic")
    assert_allclose(table["std_error"][1], tidy(PEOPLE, "validation", cluster="clinic")["std_error"][1], rtol=0.1)


def test_with_no_error_the_sandwich_is_hc3():
    expected = sm.OLS(PEOPLE["y"].to_numpy(), sm.add_constant(PEOPLE.select("w", "z").to_numpy())).fit(cov_type="HC3")
    assert_allclose(pm.regcal(PEOPLE, "y", [pm.AssumedVariance("w", 0), "z"])["std_error"], expected.bse, rtol=1e-9)


def test_external_frames_that_are_equal_count_as_one():
    def table(first, second):
        return pm.regcal(PEOPLE, "y", [pm.External("s", "x", first), pm.External("v", "u", second)])

    expected = table(OTHERS, OTHERS)
    same(table(OTHERS, OTHERS.clone()), expected)
    same(table(OTHERS.lazy(), OTHERS.lazy()), expected)


def test_weights_apply_to_every_stage():
    y, x, s, z, weight = arrays(PEOPLE, "y x s z weight")
    calibrated = least_squares(x, s, z, weight=weight)[0] @ [np.ones(len(y)), s, z]
    table = pm.regcal(PEOPLE, "y", [VALIDATION, "z"], weights="weight")
    assert_allclose(table["estimate"], least_squares(y, calibrated, z, weight=weight)[0])
    naive = sm.WLS(y, sm.add_constant(np.column_stack([s, z])), weights=weight).fit(cov_type="HC3")
    assert_allclose(table["naive_std_error"], naive.bse)


@pytest.mark.parametrize("name", [name for name in LINEAR if "cells" not in name])
def test_whole_weights_act_as_copies(name):
    """Up to the degrees of freedom, which count rows, as the chances within cells do."""
    frame = pl.concat([PEOPLE] * 10).with_columns(copies=pl.col("weight").ceil().cast(pl.Int32))
    copied = frame.with_columns(pl.int_ranges("copies").alias("copy")).explode("copy")
    with ignoring(pm.NonRandomSubsetWarning):  # Copies make chance differences look real.
        assert_allclose(tidy(frame, name, weights="copies")["estimate"], tidy(copied, name)["estimate"], atol=5e-4)


def test_zero_weights_are_dropped_and_counted():
    with pytest.warns(pm.DroppedRowsWarning, match=f"weight of zero: {(PEOPLE['half'] == 'b').sum()}"):
        table = tidy(PEOPLE, "validation", weights=pl.col("weight") * (pl.col("half") == "a"))
    same(table, tidy(PEOPLE.filter(half="a"), "validation", weights="weight"))


def test_a_small_subset_lowers_the_degrees_of_freedom():
    frame = pm.datasets.covariate_validation(2000, subset=0.01, effect=5, reliability=0.8)
    row = pm.regcal(frame, "y", [pm.Validation("x_star", "x"), "z"]).row(1, named=True)
    assert 2.05 < (row["conf_high"] - row["estimate"]) / row["std_error"] < 2.11  # t with about 17 degrees of freedom


def test_few_clusters_get_a_warning_and_wider_intervals():
    with pytest.warns(pm.FewClustersWarning, match="only 5 clusters"):
        row = tidy(PEOPLE, "validation", cluster=pl.col("clinic") % 5).row(1, named=True)
    assert (row["conf_high"] - row["estimate"]) / row["std_error"] > 2.77


def test_a_subset_chosen_by_outcome_is_flagged_and_its_chances_mend_it():
    frame = pm.datasets.covariate_validation(20_000, subset=1, effect=1)
    chance = pl.when(pl.col("y") - 2 * pl.col("z") > 1.5).then(0.6).otherwise(0.05)
    chosen = pl.Series(np.random.default_rng(0).random(frame.height)) < frame.select(chance).to_series()
    frame = frame.with_columns(
        x=pl.when(chosen).then("x"), weight=1 / pl.when(chosen).then(chance).otherwise(1 - chance)
    )
    with pytest.warns(pm.NonRandomSubsetWarning, match="probability="):
        biased = pm.regcal(frame, "y", [pm.Validation("x_star", "x"), "z"]).row(1, named=True)
    mended = pm.regcal(frame, "y", [pm.Validation("x_star", "x"), "z"], weights="weight").row(1, named=True)
    chances = pm.regcal(frame, "y", [pm.Validation("x_star", "x", probability=chance), "z"]).row(1, named=True)
    assert abs(chances["estimate"] - 1) < 3 * chances["std_error"] < abs(biased["estimate"] - 1)
    assert not biased["conf_low"] < 1 < biased["conf_high"]
    assert abs(mended["estimate"] - 1) < 3 * mended["std_error"]
