"""Two-way clusters, and keys that are made of several columns."""

import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import polars_mecor as pm
from polars_mecor.analysis.two_way import covariance
from tests.simulation import two_way

pytestmark = pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")
WAYS = ["firm", "year"]
CELL = pl.struct(WAYS)
MODEL = "y ~ Validation(w, x) + z"


def panel(firms=30, years=24):
    """Each firm and year has two rows, so that their cells are not single rows."""
    rows = two_way.panels(np.random.default_rng(1), 1, firms, 2 * years)
    return rows.with_columns(pl.col("year") // 2, ill=pl.col("y") > 0, time=(-pl.col("y") / 2).exp())


def matrix(fit):
    return fit.vcov().drop("term").to_numpy()


@pytest.mark.parametrize(
    ("method", "model", "family"),
    [
        ("standard", MODEL, "gaussian"),
        ("debias", MODEL, "gaussian"),
        ("debias", "ill ~ Validation(w, x) + z", "binomial"),
        ("standard", "Surv(time, ill) ~ Validation(w, x) + z", "cox"),
        ("mle", "y ~ Replicates(c(w, w2)) + z", "gaussian"),
        ("simex", "y ~ AssumedVariance(w, 0.49) + z", "gaussian"),
        ("moments", "Validation(y_star, y_ref) ~ x_all + z", "gaussian"),
    ],
)
def test_the_covariance_is_that_of_each_key_less_that_of_both(method, model, family):
    a, b, both, two = (
        pm.fit(panel(), model, method=method, family=family, cluster=each) for each in (*WAYS, CELL, WAYS)
    )
    expected = np.diag(matrix(a) + matrix(b) - matrix(both))
    np.testing.assert_allclose(np.diag(matrix(two)), expected, rtol=0.02)
    np.testing.assert_allclose(two.tidy()["estimate"], a.tidy()["estimate"], rtol=1e-6)
    assert two.glance()["n_clusters"][0] == 24 and "two-way clusters: 24 and 30" in two.summary()


def test_with_no_error_it_is_the_two_way_jackknife_of_least_squares():
    data = panel()
    x, y = np.column_stack([np.ones(len(data)), data["w"], data["z"]]), data["y"].to_numpy()

    def jackknife(key):
        deleted = np.array([np.linalg.lstsq(x[key != k], y[key != k])[0] for k in np.unique(key)])
        return (len(deleted) - 1) * deleted.var(axis=0)

    firm, year = data[WAYS].to_numpy().T
    result = pm.regcal(data, "y ~ AssumedVariance(w, 0) + z", cluster=WAYS)
    expected = np.sqrt(jackknife(firm) + jackknife(year) - jackknife(100 * firm + year))
    np.testing.assert_allclose(result["std_error"], expected, rtol=0.01)
    np.testing.assert_allclose(result["naive_std_error"], expected, rtol=0.01)
    assert ((result["conf_high"] - result["estimate"]) / result["std_error"]).min() >= stats.t.ppf(0.975, 23) - 1e-9


def test_the_covariance_is_positive_in_any_coordinates():
    rng = np.random.default_rng(0)
    a, b, both = (root @ root.T for root in (rng.normal(size=(6, rank)) for rank in (2, 3, 9)))
    change = rng.normal(size=(6, 6)) * 10.0 ** np.arange(-3, 3)[:, None]
    with np.errstate(all="ignore"):
        found, changed = covariance(a, b, both), covariance(*(change @ each @ change.T for each in (a, b, both)))
    assert np.linalg.eigvalsh(a + b - both).min() < -1 and np.linalg.eigvalsh(found - (a + b) / 2).min() > -1e-9
    np.testing.assert_allclose(changed, change @ found @ change.T, rtol=1e-6)


def test_contrasts_predictions_and_forecasts_use_it():
    fit = pickle.loads(pickle.dumps(pm.fit(panel(), MODEL, method="debias", cluster=WAYS)))
    at = np.array([1, 2, -1])
    predicted = fit.predict(pl.DataFrame({"x": [2], "z": [-1]}))["std_error"][0]
    assert predicted == pytest.approx(np.sqrt(at @ matrix(fit) @ at))
    assert fit.contrast({"x": 1})["conf_low"][0] == pytest.approx(fit.tidy()["conf_low"][1])
    forecast = fit.precision(panel()["x"].count())["std_error"]
    np.testing.assert_allclose(forecast, fit.tidy()["std_error"], rtol=0.05)
    assert (fit.subset()["std_error"] > 0.9 * fit.tidy()["std_error"]).all()


@pytest.mark.parametrize("method", ["debias", "regcal"])
def test_the_tests_of_assumptions_warn_only_of_what_is_wrong(method):
    assert pm.fit(panel(), MODEL, method=method, cluster=WAYS).warnings().is_empty()
    # Strong effects of firms and years leave the test little power, even with one-way clusters.
    chosen = two_way.panels(np.random.default_rng(1), 1, 40, 40, effects=0).with_columns(
        x=pl.when(pl.col("y") > 0).then("x")
    )
    assert "NonRandomSubsetWarning" in pm.fit(chosen, MODEL, method=method, cluster=WAYS).warnings()["category"]


def test_every_spelling_and_order_agrees():
    data = panel().with_columns(year=pl.when(pl.int_range(pl.len()) % 50 > 0).then("year"))
    expected = pm.regcal(data.drop_nulls("year"), MODEL, cluster=WAYS)
    for result in (
        pm.regcal(data, MODEL, cluster=WAYS[::-1]),
        pm.regcal(data, MODEL + " + cluster(firm) + cluster(year)"),
        pm.regcal(data, MODEL + " + cluster(firm, year)"),
        pm.regcal(pm.Partitions(data.iter_slices(500)), MODEL, cluster=pl.selectors.by_name(WAYS)),
    ):
        assert_frame_equal(result, expected, rel_tol=1e-6)
    study = pm.Validation("label", "truth")
    assert_frame_equal(
        pm.shares(data, study, cluster=WAYS[::-1]), pm.shares(data.drop_nulls("year"), study, cluster=WAYS)
    )


def test_a_key_that_lies_within_the_other_changes_nothing():
    data = panel().with_columns(industry=pl.col("firm") // 3)
    assert_frame_equal(pm.regcal(data, MODEL, cluster=["firm", "industry"]), pm.regcal(data, MODEL, cluster="industry"))


def test_one_key_of_several_columns():
    data = panel().with_columns(region=pl.format("r{}", (pl.col("firm") + pl.col("year")) % 3), era=pl.col("year") // 8)
    data = data.with_columns(region=pl.when(pl.col("firm") > 0).then("region").otherwise(pl.lit("NA")))
    data = data.with_columns(cell=pl.when(pl.col("firm") > 0).then(pl.format("{} {}", "region", "era")))
    for form in (" + cluster({})", " + cluster({}) + cluster(firm)", " | {}", " | firm + {}", " + {}", " + C({})"):
        joined, plain = (pm.regcal(data, MODEL + form.format(key)) for key in ("region^era", "cell"))
        np.testing.assert_allclose(*(each["estimate", "std_error"] for each in (joined, plain)), rtol=1e-6)
    for verb, model in (pm.regcal, MODEL), (pm.shares, pm.Validation("label", "truth")):
        assert_frame_equal(verb(data, model, cluster=pl.struct("region", "era")), verb(data, model, cluster="cell"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cluster": WAYS, "inference": "bootstrap"}, "resample only one"),
        ({"cluster": WAYS, "survey_strata": "ill"}, "first stage"),
        ({"cluster": [*WAYS, "ill"]}, "has 3 keys"),
        ({"cluster": ["firm", "ill"]}, "Too few clusters"),
    ],
)
def test_what_cannot_be_done_is_refused(options, cause):
    with pytest.raises(pm.MecorError, match=f"{cause}.*pl.struct"):
        pm.regcal(panel(), MODEL, **options)


def test_the_warning_of_few_clusters_says_how_to_give_one_key():
    with pytest.warns(pm.FewClustersWarning, match="only 6 clusters.*pl.struct"):
        pm.regcal(panel(years=6), MODEL, cluster=WAYS)


@pytest.mark.parametrize("name", ["regcal, AssumedVariance", "shares"])
def test_intervals_cover(name):
    data = two_way.panels(np.random.default_rng(0), 300, 30, 30)
    assert 0.91 < two_way.coverage(data, name) < 0.98
    assert two_way.coverage(data, name, cluster=CELL) < 0.7


def test_a_sum_in_a_cluster_term_names_two_keys():
    data = two_way.panels(np.random.default_rng(0), 1, 30, 25)
    results = [pm.regcal(data, f"y ~ Validation(w, x) + cluster({keys})") for keys in ("firm + year", "firm, year")]
    assert results[0].equals(results[1])


@pytest.mark.parametrize("method", ["regcal", "debias"])
def test_fixed_effects_that_are_also_clusters_have_no_standard_error_and_no_warning(method):
    data = two_way.panels(np.random.default_rng(0), 1, 40, 20)
    fit = pm.fit(data, "y ~ Validation(w, x) + z | firm + year", method=method, cluster=["firm", "year"])
    table = fit.tidy()
    assert fit.warnings().is_empty() and table["estimate"].null_count() == 0
    assert table.drop_nulls("std_error")["term"].to_list() == ["x", "z"]
    assert fit.contrast({"x": 1})["std_error"].item() == pytest.approx(table["std_error"][0])
    assert "year[1]" in str(fit.summary())
