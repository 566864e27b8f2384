"""Conditional logistic regression, against statsmodels and every choice of cases written out."""

import pickle
from itertools import combinations

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import nchypergeom_fisher
from statsmodels.discrete.conditional_models import ConditionalLogit

import polars_mecor as pm
from polars_mecor.families import matched
from polars_mecor.inference.clusters import covariance as cluster_covariance
from tests.helpers import arrays, fit_standard, ignoring, jackknife, same


def study(n_sets, most_cases, seed=0):
    rng = np.random.default_rng(seed)
    cases = rng.integers(1, most_cases + 1, n_sets)
    sizes = cases + rng.integers(1, 5, n_sets)
    sets = np.repeat(np.arange(n_sets), sizes)
    case = np.concatenate([np.arange(size) < d for size, d in zip(sizes, cases, strict=True)])
    w = rng.normal(size=n_sets)[sets] + 0.7 * case + rng.normal(size=len(sets))
    frame = pl.DataFrame({"set": sets, "case": case, "w": w, "z": rng.normal(size=len(sets)) - 0.3 * case})
    return frame.sample(fraction=1, shuffle=True, seed=seed)


SETS = study(60, 3)


def fit(frame, verb=pm.regcal, **options):
    return verb(frame, "case", [pm.AssumedVariance("w", 0), "z"], family="binomial", strata="set", **options)


@pytest.mark.parametrize("frame", [study(60, 1), study(60, 5), study(200, 2).filter(pl.len().over("set") == 3)])
def test_against_statsmodels(frame):
    case, w, z, sets = arrays(frame, "case w z set")
    expected, table = ConditionalLogit(case, np.c_[w, z], groups=sets).fit(method="newton"), fit(frame.lazy())
    assert table["term"].to_list() == ["w", "z"]
    assert_allclose(table["estimate"], expected.params, rtol=1e-6)
    assert_allclose(table["naive_std_error"], expected.bse, rtol=1e-5)


@pytest.mark.parametrize("cells", [matched.MOST_PARTIAL_SUMS, 1])
def test_against_every_choice_of_cases(cells, monkeypatch):
    monkeypatch.setattr(matched, "MOST_PARTIAL_SUMS", cells)
    monkeypatch.setattr(matched, "CACHED_ROWS", 50)
    case, w, z, sets = arrays(SETS.sort("set"), "case w z set")
    x, weight, values = np.array([w, z]), 1 + sets % 3, np.array([[0.5, -0.3], [40.0, 25.0]])
    found = matched.Matched(case, sets).quadratic(x[None], weight[None], values)
    for j, value in enumerate(values):
        height, gradient, information = 0, 0, 0
        for rows in (np.flatnonzero(sets == each) for each in range(60)):
            totals = np.array([x[:, list(some)].sum(axis=1) for some in combinations(rows, int(case[rows].sum()))])
            chances = np.exp(totals @ value - logsumexp(totals @ value))
            seen, mean = x[:, rows] @ case[rows], chances @ totals
            height += weight[rows[0]] * (seen @ value - logsumexp(totals @ value))
            gradient += weight[rows[0]] * (seen - mean)
            information += weight[rows[0]] * (totals - mean).T * chances @ (totals - mean)
        assert_allclose(found.log_likelihood[j], height, rtol=1e-11)
        assert_allclose(found.gradient[j], gradient, rtol=1e-9)
        assert_allclose(found.information[j], information, rtol=1e-8)


def test_a_large_set_is_fishers_hypergeometric():
    exposed, case = np.arange(2000) % 4 == 0, np.arange(2000) < 150
    found = matched.Matched(case * 1.0, np.zeros(2000)).quadratic(
        exposed[None, None], np.ones((1, 2000)), np.ones((1, 1))
    )
    count = nchypergeom_fisher(2000, 500, 150, np.e)
    assert_allclose(found.gradient[0, 0], (exposed & case).sum() - count.mean(), rtol=1e-7)
    assert_allclose(found.information[0, 0, 0], count.var(), rtol=1e-6)


def test_the_set_is_the_unit(monkeypatch):
    expected = jackknife([fit(SETS.filter(pl.col("set") != j), inference="delta")["estimate"] for j in range(60)])
    assert_allclose(fit(SETS)["std_error"], expected, rtol=1e-6)
    drawn = {"inference": "bootstrap", "n_boot": 50, "seed": 1}
    same(fit(SETS, **drawn), fit(SETS, cluster="set", **drawn), columns=["std_error", "conf_low"])
    monkeypatch.setattr(cluster_covariance, "MOST_DELETED", 0)
    assert_allclose(fit(SETS)["std_error"], expected, rtol=0.05)


def test_a_weight_repeats_a_set():
    copies = pl.concat([SETS, SETS.filter(pl.col("set") < 20).with_columns(pl.col("set") + 100)])
    assert_allclose(fit(SETS, weights=(pl.col("set") < 20) + 1)["estimate"], fit(copies)["estimate"])


def test_sets_without_a_case_or_a_control_are_counted():
    frame = SETS.with_columns(case=(pl.col("case") & (pl.col("set") > 2)) | (pl.col("set") == 3))
    with pytest.warns(pm.DroppedRowsWarning, match=r"4 of 60 matched sets have no case \(3\) or no control \(1\)"):
        result = pickle.loads(pickle.dumps(fit(frame, fit_standard)))
    same(result.tidy(), fit(SETS.filter(pl.col("set") > 3)), columns=["estimate", "naive_std_error"])
    assert "conditional logistic" in result.summary().lower()


def test_groups_are_fitted_apart():
    frame = SETS.with_columns(half=pl.col("set") // 30, set=pl.col("set") % 30)
    same(fit(frame, by="half").filter(half=1), fit(frame.filter(half=1)))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"row": pl.int_range(pl.len())}, {"cluster": "row"}, "60 of the matched sets .* more than one cluster"),
        ({"weight": pl.col("case") + 1}, {"weights": "weight"}, "weights differ within 60 of the matched sets"),
        ({"set": pl.int_range(pl.len())}, {}, "No matched set .* both a case and a control"),
    ],
)
def test_errors(change, options, message):
    with pytest.raises(pm.MecorError, match=message), ignoring(pm.MecorWarning):
        fit(SETS.with_columns(**change), **options)


def test_a_set_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(matched, "MOST_PARTIAL_SUMS", 10)
    with pytest.raises(pm.MecorError, match=r"too large .* categorical predictor"):
        fit(SETS)
