"""When clusters are deleted and when they are summed, and what is said of a term that rests on one."""

import warnings
from functools import cache, partial

import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_mecor as pm
from polars_mecor.inference.clusters import covariance as cluster_covariance
from polars_mecor.inference.clusters.design import Clusters
from polars_mecor.inference.clusters.refits import Refitted
from tests.helpers import (
    CALLS,
    declared,
    in_sets,
    one_call_each,
    people,
    tidy,
    unit_of,
)

EACH = one_call_each()
row = pl.int_range(pl.len())
FIRST = 60
"""The rows of the first cluster, which are enough to estimate a term."""


@cache
def cohort(n, matched):
    return in_sets(people(n, seed=4)) if matched else people(n, seed=4)


def in_clusters(name, count):
    matched = declared(name).family.matched
    frame = cohort(FIRST + max(count * (3 if matched else 1), 360), matched)
    frame = frame.with_columns(team=pl.when(row < FIRST).then(0).otherwise(1 + unit_of(name) % (count - 1)))
    assert frame["team"].n_unique() == count
    return frame


def said_of_clusters(frame, name, **options):
    """The messages of a call's FewClustersWarnings, once it has the further term `rare`."""
    predictors = [*CALLS[name]["predictors"], "rare"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pm.MecorWarning)
        table = tidy(frame, name, predictors=predictors, cluster="team", **options)
    assert table["std_error"].null_count() == 0
    return [str(each.message) for each in caught if each.category is pm.FewClustersWarning]


@pytest.mark.parametrize("count", [30, 1500])
@pytest.mark.parametrize("name", EACH)
def test_a_term_that_lies_in_one_cluster_is_named(name, count):
    frame = in_clusters(name, count).with_columns(rare=(row < FIRST) & (row % 3 > 0))
    (message,) = said_of_clusters(frame, name)
    assert "lies in a single cluster. The standard error of 'rare' is far too small" in message


def fits_its_terms_in_the_subset(name):
    """A covariate's calibration has the other terms, and so does an efficient method's fit to the subset."""
    studies = [each for each in CALLS[name]["predictors"] if isinstance(each, pm.Validation | pm.Calibration)]
    return bool(studies) or declared(name).method.name == "efficient"


def validated_in_one_cluster(name, count):
    rare = pl.when(row < FIRST).then(row % 3 > 0).otherwise(row % 20 == 0)
    hidden = pl.when((row < FIRST) | ~rare).then(pl.col("x", "w2", "w3", "y_ref"))
    return in_clusters(name, count).with_columns(hidden, rare=rare)


@pytest.mark.parametrize("count", [30, 1500])
@pytest.mark.parametrize("name", [name for name in EACH if fits_its_terms_in_the_subset(name)])
def test_a_level_that_is_validated_in_one_cluster_is_named(name, count):
    strata = "set" if declared(name).family.matched else None
    (message,) = said_of_clusters(validated_in_one_cluster(name, count), name, strata=strata)
    assert "is validated in a single cluster. The standard error of 'rare' is far too small" in message


@pytest.mark.parametrize("count", [30, 1500])
def test_so_it_is_with_strata_that_cross_the_clusters(count):
    messages = said_of_clusters(validated_in_one_cluster("cox validation", count), "cox validation", strata="site")
    assert any("'rare'" in message for message in messages)


@pytest.mark.parametrize("count", [30, 1500])
@pytest.mark.parametrize("name", EACH)
def test_a_term_in_many_clusters_is_not_warned_of(name, count):
    frame = in_clusters(name, count).with_columns(rare=(row < 3 * FIRST) & (row % 3 > 0))
    assert said_of_clusters(frame, name) == []


TEAMS = 110
DESIGNS = {
    "balanced": {"team": row // 3 % TEAMS},
    "one giant cluster": {"team": pl.when(row < 300).then(0).otherwise(row // 3 % TEAMS)},
    "a covariate of a few clusters": {"team": row // 3 % TEAMS, "z": (row // 3 % TEAMS < 6).cast(pl.Float64)},
}


@pytest.fixture
def deletions(monkeypatch):
    """Lists the number of clusters in each jackknife."""
    counts, jackknife = [], Clusters.jackknife

    def counted(clusters, groups, places, *estimates):
        counts.append(places.shape[1])
        return jackknife(clusters, groups, places, *estimates)

    monkeypatch.setattr(Clusters, "jackknife", counted)
    return counts


SHORT = pytest.mark.xfail(
    reason="The sums are 2.2% short of deleting, and the leverages that are measured don't show it.",
    raises=AssertionError,
    strict=True,
)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", [name for name in EACH if declared(name).deletes_clusters])
def test_with_many_clusters_the_result_is_that_of_deleting_each(name, design, deletions, monkeypatch, request):
    if name in ("cox debias", "refined matched") and design == "balanced":
        request.applymarker(SHORT)
    method, family = declared(name)
    frame = cohort(6 * TEAMS, family.matched).with_columns(**DESIGNS[design])
    if family.matched and "z" in DESIGNS[design]:
        # What is constant in a matched set drops out, so here the covariate varies within its few clusters.
        frame = frame.with_columns(pl.col("z") * pl.col("w"))
    got = tidy(frame, name, cluster="team")
    if design == "balanced":
        # Only a fit that needs nothing but cross-products deletes clusters whatever their leverage.
        assert bool(deletions) == (family.linear and not method.true_values)
    monkeypatch.setattr(cluster_covariance, "ALWAYS_DELETED", TEAMS)
    deletions.clear()
    assert_allclose(got["std_error"], tidy(frame, name, cluster="team")["std_error"], rtol=0.02)
    assert set(deletions) == {TEAMS}


@pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")
@pytest.mark.parametrize("costly", ["many terms", "large matched sets"])
def test_clusters_that_are_costly_to_delete_are_summed(costly, deletions, monkeypatch):
    frame, study = people(3600, seed=4), pm.Validation("w", "x")
    if costly == "many terms":
        call = partial(pm.regcal, frame, "y", [study, pl.format("site {}", row % 41)], cluster=row // 12)
    else:
        call = partial(pm.regcal, frame, "ill", [study, "z"], family="binomial", strata=row // 40)
    summed = call(method="standard")
    assert not deletions
    monkeypatch.setattr(Refitted, "always_deleted", lambda _: cluster_covariance.MOST_DELETED)
    assert_allclose(summed["std_error"], call(method="standard")["std_error"], rtol=0.015)
    assert deletions
