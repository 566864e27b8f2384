"""Cox models with delayed entry and either rule for ties, against statsmodels and the likelihood written out."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import polars_mecor as pm
from polars_mecor.families.cox import PartialLikelihood
from polars_mecor.inference.clusters import covariance as cluster_covariance
from tests.helpers import PEOPLE, VALIDATION, arrays, jackknife, same

EXACT = pm.AssumedVariance("w", 0)
LATE = PEOPLE.with_columns(entry=(pl.col("years") / 2).round(1)).with_columns(
    time=(pl.col("entry") + pl.col("time") + 0.1).round(1)
)


def fit(frame, predictors=(EXACT, "z"), ties="efron", **options):
    outcome = pm.Survival("time", "died", entry="entry", ties=ties)
    return pm.regcal(frame, outcome, list(predictors), family="cox", **options)


def written_out(predictor, entry, time, died, stratum, weight, ties):
    total = 0.0
    for at, where in set(zip(time[died > 0], stratum[died > 0], strict=True)):
        at_risk = (stratum == where) & (entry < at) & (time >= at)
        tied = at_risk & (time == at) & (died > 0)
        total += weight[tied] @ predictor[tied]
        for r in range(tied.sum()):
            seen = weight * (1 - tied * r / tied.sum() * (ties == "efron"))
            total -= weight[tied].mean() * logsumexp(predictor[at_risk], b=seen[at_risk])
    return total


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("strata", [None, "clinic"])
def test_against_statsmodels(ties, strata):
    entry, time, died, w, z, clinic = arrays(LATE, "entry time died w z clinic")
    # statsmodels counts a row as at risk at its entry.
    model = sm.PHReg(time, np.c_[w, z], died, entry + 0.01, clinic if strata else None, ties=ties)
    expected, table = model.fit(), fit(LATE.lazy(), ties=ties, strata=strata)
    assert_allclose(table["estimate"], expected.params, rtol=1e-7)
    assert_allclose(table["naive_std_error"], expected.bse, rtol=1e-7)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("late_risk", [0, 40])
def test_the_weighted_likelihood_and_its_derivatives(ties, late_risk):
    """Rows that enter late with a vast risk must not swamp the sets before them."""
    frame = LATE.head(150).sort("arm", -pl.col("time"))
    entry, time, died, arm, weight, w, z = arrays(frame, "entry time died arm weight w z")
    x, value, steps = np.array([w, z + late_risk * (entry > 0.8)]), np.array([0.4, 1.0]), np.eye(2) * 1e-5
    cox = PartialLikelihood(time, died, arm, entry=entry, ties=ties)

    def quadratic(at):
        return cox.quadratic(x[None], weight[None], at[None])

    def height(at):
        return written_out(at @ x, entry, time, died, arm, weight, ties)

    assert_allclose(quadratic(value).log_likelihood[0], height(value), rtol=1e-11)
    assert_allclose(quadratic(value).gradient[0], [(height(value + h) - height(value - h)) / 2e-5 for h in steps], 1e-6)
    slopes = [(quadratic(value - h).gradient[0] - quadratic(value + h).gradient[0]) / 2e-5 for h in steps]
    assert_allclose(quadratic(value).information[0], slopes, rtol=1e-5)


@pytest.mark.parametrize(("ties", "options"), [("efron", {}), ("breslow", {"weights": "weight", "strata": "site"})])
def test_the_sandwich_is_near_the_jackknife(ties, options):
    frame = LATE.with_row_index()
    deleted = fit(frame, (VALIDATION, "z"), ties, cluster="index", **options)
    assert_allclose(fit(frame, (VALIDATION, "z"), ties, **options)["std_error"], deleted["std_error"], rtol=0.04)


def test_splitting_follow_up_into_rows_changes_nothing(monkeypatch):
    people = LATE.with_row_index("person")
    cut = (pl.col("entry") < 1) & (pl.col("time") > 1)
    rows = pl.concat(
        [
            people.filter(cut).with_columns(time=1.0, died=False),
            people.with_columns(entry=pl.when(cut).then(1.0).otherwise("entry")),
        ]
    )
    # Summed scores allow for the leverage of each row, and so differ a little. Deleting people does not.
    same(fit(rows, cluster="person"), fit(people, cluster="person"), 0.02)
    monkeypatch.setattr(cluster_covariance, "ALWAYS_DELETED", cluster_covariance.MOST_DELETED)
    same(fit(rows, cluster="person"), fit(people, cluster="person"), 1e-7)


def test_the_jackknife_over_clusters():
    estimates = [fit(LATE.filter(pl.col("clinic") != j), ties="breslow")["estimate"] for j in range(25)]
    assert_allclose(fit(LATE, ties="breslow", cluster="clinic")["std_error"], jackknife(estimates), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e6 / 3])
def test_times_that_differ_only_by_rounding_are_tied(unit):
    noisy = LATE.with_columns(
        time=((pl.col("time") + pl.col("weight") * 30) - pl.col("weight") * 30) * unit,
        entry=((pl.col("entry") + pl.col("years") * 30) - pl.col("years") * 30) * unit,
    )
    assert noisy["time"].n_unique() > LATE["time"].n_unique()
    same(fit(noisy, strata="site"), fit(LATE, strata="site"))


def test_timestamps_a_second_apart_are_not_tied():
    same(fit(LATE.with_columns((pl.col("entry", "time") * 10).round() + 1_700_000_000)), fit(LATE))


def test_an_entry_at_or_after_its_time_is_counted():
    row, time = pl.int_range(pl.len()), pl.col("time")
    entry = pl.when(row == 0).then(time).when(row == 1).then(time + 1).when(row == 2).then(time * (1 - 1e-15))
    with pytest.raises(pm.MecorError, match="'entry' is at or after the time 'time' in 3 rows"):
        fit(LATE.with_columns(entry=entry.otherwise("entry")))
