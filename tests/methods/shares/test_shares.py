"""`shares`: its values against long-hand versions, its invariants, its `Fit`, and bad input."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from inspect import signature

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import polars_mecor as pm
from polars_mecor.results.tables import COLUMNS
from tests.simulation.shares import measure

STUDY = pm.Validation("llm", "human")
TOPICS = np.array(["arts", "news", "sport"])
FIGURES = ["estimate", "std_error", "conf_low", "conf_high"]


def articles(n=3000, n_validated=600):
    rng = np.random.default_rng(0)
    cluster = rng.integers(0, 150, n)
    truth = np.where(rng.random(n) < 0.4, cluster % 3, rng.choice(3, n, p=[0.2, 0.5, 0.3]))
    columns = {
        "llm": TOPICS[np.where(rng.random(n) < 0.3, rng.integers(0, 3, n), truth)],
        "human": pl.Series(TOPICS[truth]).scatter(range(n_validated, n), None),
        "weight": rng.uniform(0.5, 2, n),
        "chance": rng.uniform(0.1, 0.3, n),
        "site": rng.integers(0, 2, n),
        "cluster": cluster,
    }
    return pl.DataFrame(columns)


DATA = articles()
ANSWERS = pl.DataFrame({"judge": [1] * 680 + [0] * 270})
LABELLED = pl.DataFrame({"judge": [1] * 204 + [0] * 38 + [1] * 18 + [0] * 71, "right": [1] * 242 + [0] * 89})
JUDGE = pm.External("judge", "right", LABELLED)


def figures(result):
    return result.select(FIGURES).to_numpy()


def long_hand(stratum, truth, weight, chance):
    """Post-stratify row by row. `truth` has an indicator of each class, and is all 0 outside the subset."""
    shares = 0
    for each in np.unique(stratum):
        own = stratum == each
        found = (weight / chance)[own] @ truth[own]
        shares = shares + weight[own].sum() / weight.sum() * found / found.sum()
    return shares


def distances(count, size):
    low, high = stats.beta.ppf([0.025, 0.975], count + 0.5, size - count + 0.5)
    return np.array([max(count / size - low, 0), max(high - count / size, 0)])


@pytest.mark.parametrize("drawn", [{}, {"probability": "chance"}, {"within": "site"}])
def test_estimates_and_clustered_errors_match_a_long_hand_jackknife(drawn):
    result = pm.shares(DATA, pm.Validation("llm", "human", **drawn), weights="weight", cluster="cluster")
    columns = (
        2 * DATA["llm"].rank("dense").to_numpy() + DATA["site"].to_numpy() * ("within" in drawn),
        DATA["human"].to_numpy()[:, None] == TOPICS,
        DATA["weight"].to_numpy(),
        DATA["chance"].to_numpy() ** ("probability" in drawn),
    )
    np.testing.assert_allclose(result["estimate"], long_hand(*columns), rtol=1e-12)
    cluster = DATA["cluster"].to_numpy()
    deleted = [long_hand(*(each[cluster != out] for each in columns)) for out in range(150)]
    np.testing.assert_allclose(result["std_error"], np.sqrt(149 * np.var(deleted, axis=0)), rtol=0.05)
    naive = [DATA.filter(llm=topic)["weight"].sum() / DATA["weight"].sum() for topic in TOPICS]
    np.testing.assert_allclose(result["naive_estimate"], naive)


def test_a_rare_class_has_movers_upper_limit():
    """Of 1,000 rows 50 are flagged. 8 of 10 flagged rows are yeses, and none of 90 others is."""
    human = [True] * 8 + [False] * 2 + [None] * 40 + [False] * 90 + [None] * 860
    yes = pm.shares(pl.DataFrame({"llm": np.arange(1000) < 50, "human": human}), STUDY).row(-1, named=True)
    from_parts = stats.norm.ppf(0.975) ** 2 * 0.8**2 * 0.05 * 0.95 / 999
    below, above = np.sqrt((0.05 * distances(8, 10)) ** 2 + (0.95 * distances(0, 90)) ** 2 + from_parts)
    assert (yes["term"], yes["estimate"]) == ("human[True]", pytest.approx(0.04))
    assert yes["conf_high"] == pytest.approx(0.04 + above)
    assert 0 < yes["conf_low"] <= 0.04 - below + 1e-12


def test_external_accuracy_matches_a_search_over_shares():
    result = pm.shares(ANSWERS, JUDGE)
    assert result["term"].to_list() == ["right[0]", "right[1]"]
    assert figures(result)[1, [0, 2, 3]].round(2).tolist() == [0.80, 0.72, 0.88]
    p = np.linspace(0, 1, 100_001)
    gap = 680 / 950 - p * 204 / 242 - (1 - p) * 18 / 89
    q, a, b = distances(680, 950), distances(204, 242), distances(18, 89)
    below, above = (np.sqrt(q[j] ** 2 + (p * a[1 - j]) ** 2 + ((1 - p) * b[1 - j]) ** 2) for j in (0, 1))
    np.testing.assert_allclose(figures(result)[1, 2:], p[(gap <= below) & (-gap <= above)][[0, -1]], atol=1e-4)


def test_an_assumed_accuracy_is_exact_unless_it_has_counts():
    chances = {"sensitivity": 204 / 242, "specificity": 71 / 89}
    counted = pm.shares(ANSWERS, pm.AssumedAccuracy("judge", **chances, n_yes=242, n_no=89))
    np.testing.assert_allclose(figures(counted), figures(pm.shares(ANSWERS, JUDGE)))
    exact = pm.fit(ANSWERS, pm.AssumedAccuracy("judge", **chances), method="shares")
    limits = (680 / 950 + distances(680, 950) * [-1, 1] - 18 / 89) / (204 / 242 - 18 / 89)
    np.testing.assert_allclose(figures(exact.tidy())[1, 2:], limits, atol=1e-4)
    assert "as exact" in exact.summary()


def test_flags_that_no_share_explains_are_warned_of_and_keep_a_width():
    with pytest.warns(pm.AssumptionWarning, match="No share of true yeses"):
        yes = pm.shares(pl.DataFrame({"judge": [0] * 500}), JUDGE).row(-1, named=True)
    assert yes["estimate"] == yes["conf_low"] == 0 and yes["conf_high"] > 0.05


def test_external_groups_have_their_own_accuracy():
    answers = ANSWERS.join(pl.DataFrame({"site": ["a", "b"]}), how="cross")
    with pytest.warns(pm.FailedFitWarning, match="site='b'"):
        result = pm.shares(answers, pm.External("judge", "right", LABELLED.with_columns(site=pl.lit("a"))), by="site")
    np.testing.assert_allclose(figures(result)[:2], figures(pm.shares(ANSWERS, JUDGE)))
    assert result["estimate"][2:].null_count() == 2
    with pytest.warns(pm.AssumptionWarning, match="lack 'site'"):
        pm.shares(answers, JUDGE, by="site")


def test_every_way_to_give_the_rows_agrees():
    options = {"by": "site", "weights": "weight", "cluster": "cluster"}
    expected = pm.shares(DATA, STUDY, **options)
    assert expected.columns == ["site", *COLUMNS]
    np.testing.assert_allclose(expected["estimate"].to_numpy().reshape(2, 3).sum(axis=1), 1)
    parts = [DATA[:400].cast({"llm": pl.Categorical}), DATA[400:1000], DATA[1000:].with_columns(human=None)]
    with ThreadPoolExecutor(2) as executor:
        assert_frame_equal(pm.shares(pm.Partitions(parts, executor), STUDY, **options), expected)
    assert_frame_equal(DATA.reverse().lazy().mecor.shares(STUDY, **options), expected)
    assert_frame_equal(DATA.with_columns(pl.col("weight") * 1e6).mecor.shares(STUDY, **options), expected)
    alone = pm.shares(DATA.filter(site=1), STUDY, weights="weight", cluster="cluster")
    assert_frame_equal(alone, expected.filter(site=1).drop("site"))
    assert_frame_equal(DATA, articles())


def test_the_query_runs_once():
    seen = []
    lazy = DATA.lazy().map_batches(lambda rows: seen.append(rows.height) or rows)
    pm.fit(lazy, STUDY, method="shares", by="site", weights="weight").summary()
    assert sum(seen) == DATA.height


def test_a_level_with_no_validated_row_may_be_of_any_class():
    data = DATA.with_columns(pl.when(pl.col("llm") != "arts").then("human"))
    with pytest.warns(pm.FragileEstimateWarning, match="where 'llm' is 'arts'"):
        result = pm.shares(data, STUDY)
    for topic in TOPICS:
        filled = data.with_columns(human=pl.when(pl.col("llm") == "arts").then(pl.lit(str(topic))).otherwise("human"))
        extreme = pm.shares(filled, STUDY)["estimate"]
        assert (result["conf_low"] < extreme).all() and (extreme < result["conf_high"]).all()


def test_a_group_with_no_labels_is_null():
    data = DATA.with_columns(pl.when(pl.col("site") == 0).then("human"))
    with pytest.warns(pm.FailedFitWarning, match="site=1"):
        fit = pm.fit(data, STUDY, method="shares", by="site")
    assert fit.tidy()["estimate"].is_null().to_list() == [False] * 3 + [True] * 3
    assert fit.warnings().select("site", "category").rows() == [(1, "FailedFitWarning")]


@pytest.mark.parametrize(
    ("llm", "human", "classes"),
    [
        (["b", "a", "c"], ["b", "a", "a"], "a b c"),
        (["b", "a", "unsure"], pl.Series(["b", "a", "a"], dtype=pl.Enum(["b", "z", "a"])), "b z a"),
        (pl.Series(["b", "a", "c"], dtype=pl.Enum(["c", "b", "a"])), ["b", "a", "a"], "c b a"),
        (["low", "high", "high"], ["no", "yes", "no"], "no yes"),
        ([0, 1, 1], [False, False, False], "False True"),
        ([1, 2, 10], ["1", "2", "2"], "1 2 10"),
        ([1, 2, 2], [1.0, 2.0, float("nan")], "1.0 2.0"),
        (["a", "b", "b"], ["a", "b", "NA"], "a b"),
        ([date(2020, 1, 1)] * 3, [date(2020, 1, 1)] * 3, "2020-01-01"),
    ],
)
def test_classes(llm, human, classes):
    result = pm.shares(pl.DataFrame({"llm": llm, "human": human}), STUDY)
    assert result["term"].to_list() == [f"human[{each}]" for each in classes.split()]
    value, error, low, high = figures(result).T
    assert value.sum() == pytest.approx(1) and (error > 0).all()
    assert ((low >= 0) & (low <= value) & (value <= high) & (high <= 1) & (high - low > 0.3)).all()


def test_incomplete_rows_are_counted():
    row = pl.int_range(pl.len())
    data = DATA.with_columns(pl.col("weight") * (row >= 10), llm=pl.when(row < 7).then(pl.lit("NA")).otherwise("llm"))
    with pytest.warns(pm.DroppedRowsWarning, match="10 of 3,000 rows.*'llm' in 7.*zero: 3"):
        fit = pm.fit(data, STUDY, method="shares", weights="weight")
    assert fit.glance().select("n_obs", "n_dropped", "n_validated").row(0) == (2990, 10, 590)
    assert_frame_equal(fit.tidy(), pm.shares(DATA[10:], STUDY, weights="weight"))
    with pytest.raises(pm.MecorError, match="7 of 3,000"):
        pm.shares(data, STUDY, missing="raise")


def test_each_group_loses_the_rows_that_it_loses_in_a_regression():
    row = pl.int_range(pl.len())
    data = DATA.with_columns(
        pl.col("human") == "news",
        pl.col("weight") * (row % 13 > 0),
        llm=pl.when(row % 7 > 0).then(pl.col("llm") == "news"),
    )
    with pytest.warns(pm.DroppedRowsWarning):
        ours, theirs = (pm.fit(data, STUDY, method=name, by="site", weights="weight") for name in ("shares", "debias"))
    assert ours.glance()["n_dropped"].sum() == sum(j % 13 == 0 or j % 7 == 0 for j in range(DATA.height))
    assert_frame_equal(ours.glance().select("n_obs", "n_dropped"), theirs.glance().select("n_obs", "n_dropped"))
    assert_frame_equal(ours.warnings(), theirs.warnings().filter(category="DroppedRowsWarning"))


def test_classes_spelt_differently_are_warned_of():
    with pytest.warns(pm.SuspectDataWarning, match="spell some classes differently"):
        pm.shares(DATA.with_columns(pl.col("llm").str.to_uppercase()), STUDY)


def test_the_fit():
    month = pl.date(2025, pl.col("site") + 1, 1).alias("month")
    fit = pickle.loads(pickle.dumps(pm.fit(DATA, STUDY, method="shares", by=month)))
    assert isinstance(fit, pm.Fit) and fit.warnings().is_empty()
    assert_frame_equal(fit.tidy(), pm.shares(DATA, STUDY, by=month))
    assert fit.naive()["estimate"].to_list() == fit.tidy()["naive_estimate"].to_list()
    assert "human[sport]" in fit.summary() and "<table>" in fit._repr_html_() and "shares" in repr(fit)
    assert fit.plot().to_dict(validate=False)["spec"]["layer"][0]["encoding"]["x"]["type"] == "temporal"
    with pytest.raises(pm.MecorError, match="one kind of interval"):
        fit.tidy("bootstrap")
    with pytest.raises(pm.MecorError, match="one chart"):
        fit.plot("curve")
    own = {"tidy", "naive", "glance", "warnings", "summary", "plot"}
    for name in {name for name in vars(pm.Fit) if not name.startswith("_")} - own:
        required = [each for each in signature(getattr(fit, name)).parameters.values() if each.default is each.empty]
        with pytest.raises(pm.MecorError, match="not a regression"):
            getattr(fit, name)(**{each.name: DATA for each in required})


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        ("llm", {}, "needs a Validation"),
        (pm.Validation("lm", "human"), {}, "Did you mean 'llm'"),
        (pm.Validation("weight", "human"), {}, "'weight' has too many.*bin_intervals"),
        (pm.Validation("llm", "weight"), {}, "too many different values to be classes"),
        (pm.Validation("llm", pl.lit(None).alias("none")), {}, "No row has a value of 'none'"),
        (pm.Validation("llm", "human", auxiliary="site"), {}, "no auxiliary="),
        (pm.Validation("llm", "human", probability="weight"), {}, "A chance must be"),
        (pm.Validation("llm", "human", probability=pl.when(site=1).then("chance")), {}, "'chance' is missing in"),
        (pm.AssumedAccuracy("llm", sensitivity=0.9, specificity=0.9), {}, "needs a yes or no"),
        (pm.AssumedAccuracy("site", sensitivity=[0.8, 0.9], specificity=0.9), {}, "one number"),
        (pm.AssumedAccuracy("site", sensitivity=90, specificity=0.9), {}, "at most 1"),
        (pm.AssumedAccuracy("site", sensitivity=0.4, specificity=0.6), {}, "no better than a guess"),
        (pm.External("llm", "human", DATA.filter(pl.col("human") != "arts")), {}, "no row in which.*arts"),
        (STUDY, {"weights": -pl.col("weight")}, "can't be negative"),
        (STUDY, {"weights": pl.col("weight") / 0}, "infinite"),
        (STUDY, {"weights": pl.when(site=1).then("weight")}, "are missing"),
        (STUDY, {"weights": pl.col("weight") * 1e99}, "too far from 1"),
        (STUDY, {"weights": "llm"}, "should hold numbers"),
        (STUDY, {"cluster": "site"}, "Fewer than 3 clusters"),
        (STUDY, {"by": pl.col("site").alias("term")}, "two columns"),
        (STUDY, {"predictors": "site"}, "no predictors"),
        (STUDY, {"survey_strata": "site"}, "no survey_strata="),
        (STUDY, {"inference": "bootstrap"}, "no inference="),
        (STUDY, {"family": "binomial"}, "no family="),
    ],
)
def test_refusals(study, options, message):
    with pytest.raises(pm.MecorError, match=message):
        pm.fit(DATA, study, method="shares", **options)


def test_no_rows():
    with pytest.raises(pm.MecorError, match="no rows"):
        pm.shares(DATA.clear(), STUDY, by="site")


def test_debias_points_here():
    with pytest.raises(pm.MecorError, match="use shares"):
        pm.debias(DATA, STUDY)


@pytest.mark.parametrize("name", ["Weights, 100 labels", "No row of one label"])
def test_coverage(name):
    """With 250 runs, 90% is over three standard errors below 95%."""
    assert measure(name, 250)[0].min() >= 90


def test_a_few_large_clusters_among_many_small_ones():
    row = pl.int_range(2000)
    data = pl.select(team=pl.when(row < 1000).then(row % 3).otherwise(row // 5), llm=row % 7 < 3, human=row % 7 < 2)
    with pytest.warns(pm.FewClustersWarning, match="hold most"):
        pm.shares(data, pm.Validation("llm", "human"), cluster="team")
