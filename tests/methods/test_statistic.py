"""`statistic`, against `debias` and the textbook, and with columns and functions of every kind."""

import itertools

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_mecor as pm
from polars_mecor.methods.statistic.estimate import concentration
from polars_mecor.methods.statistic.resamples import Resampler
from tests.simulation import statistic as simulation

STUDY = pm.Validation("w", "x")


def mean(rows, weights):
    return np.average(rows["x"].to_numpy(), weights=weights)


def cohort(n=2000, validated=200, seed=0):
    rng = np.random.default_rng(seed)
    x, place = rng.normal(size=n), np.arange(n)
    columns = {"w": 0.3 + x + 0.5 * rng.normal(size=n), "x": np.where(place < validated, x, np.nan)}
    return pl.DataFrame(columns | {"z": x + rng.normal(size=n), "g": place % 2}, nan_to_null=True)


def run(data, function=mean, columns=STUDY, **options):
    return pm.statistic(data, function, columns, **{"n_boot": 50, "seed": 0} | options)


@pytest.mark.parametrize("name", [each for each in simulation.SCENARIOS if "two rows" not in each])
def test_a_mean_is_near_that_of_debias(name):
    rng, gaps, ratios = np.random.default_rng(0), [], []
    for seed in range(6):
        frame, drawn, design, options = simulation.SCENARIOS[name](rng)
        frame, study = frame.with_columns(pl.when(pl.Series(drawn)).then("x")), pm.Validation("w", "x", **design)
        ours, raked = run(frame, mean, study, n_boot=300, seed=seed, **options), pm.debias(frame, study, **options)
        assert ours.schema == raked.schema and ours["naive_estimate"][0] == pytest.approx(raked["naive_estimate"][0])
        gaps.append((ours["estimate"][0] - raked["estimate"][0]) / raked["std_error"][0])
        ratios.append(ours["std_error"][0] / raked["std_error"][0])
    # The subset alone can't show how alike a split cluster's rows are, so its errors are on the safe side.
    assert np.abs(gaps).mean() < 0.3 and 0.9 < np.mean(ratios) < (1.35 if "rows " in name else 1.1)


def test_each_statistic_covers_with_unequal_chances():
    assert simulation.measure("Unequal chances", 30)["coverage"].min() >= 85


def test_all_rows_are_visited_once_and_every_weight_is_positive():
    seen = []

    def function(rows, weights):
        seen.append(rows.height)
        assert rows.columns == ["x", "z"] and weights.min() > 0 and weights.sum() == pytest.approx(2000)
        found = mean(rows, weights)
        weights[:] = 0
        rows.drop_in_place("z")
        return found

    assert_frame_equal(run(cohort(), function, [STUDY, "z"]), run(cohort(), mean, [STUDY, "z"]))
    assert seen.count(2000) == 1 and set(seen) == {200, 2000}


def test_with_no_error_it_is_the_statistic_of_all_rows():
    data, error_free = cohort(), lambda rows, weights: np.average(rows["z"], weights=weights)
    for frame, function, column in (data, error_free, "z"), (cohort(validated=2000), mean, "x"):
        found = run(frame, function, [STUDY, "z"], n_boot=1000)
        assert found["estimate"][0] == pytest.approx(frame[column].mean())
        assert found["std_error"][0] == pytest.approx(frame[column].std() / 2000**0.5, rel=0.15)


def test_any_source_and_order_give_one_answer():
    data = cohort()
    sources = data.lazy(), data.to_pandas(), data.reverse(), pm.Partitions([data[:900].lazy(), data[900:].lazy()])
    for source in *sources, data.with_columns(pl.col("x").cast(pl.String).fill_null("NA")):
        assert_frame_equal(run(source), run(data))
    assert_frame_equal(data.lazy().mecor.statistic(mean, STUDY, n_boot=50, seed=0), run(data))


def test_groups_are_apart_and_one_may_fail():
    data = cohort().with_columns(g=pl.when(pl.int_range(pl.len()) > 1900).then(2).otherwise("g"))
    with pytest.warns(pm.FailedFitWarning, match="no estimate for g=2. Only 0 rows"):
        found = run(data, by="g")
    assert_frame_equal(found[:1].drop("g"), run(data.filter(g=0)))
    assert found["estimate"].is_null().to_list() == [False, False, True] and found["n_obs"].sum() == 2000


@pytest.mark.parametrize(
    ("measured", "true", "given"),
    [
        (pl.String, pl.String, pl.String),
        (pl.String, pl.Enum(["0", "1"]), pl.Enum(["0", "1"])),
        (pl.Enum(["1", "0"]), pl.Categorical(), pl.Categorical()),
        (pl.Int64, pl.Boolean, pl.Boolean),
        (pl.Boolean, pl.Float64, pl.Float64),
    ],
)
def test_labels_come_in_the_type_of_their_reference(measured, true, given):
    def share(rows, weights):
        assert rows["x"].dtype == given
        return np.average(rows["x"].cast(pl.String).is_in(["1", "1.0", "true"]), weights=weights)

    data = cohort().select(pl.col("w", "x").gt(0).cast(pl.Int8))
    typed = data.select(
        pl.col(name).cast(dtype if dtype.is_numeric() or dtype == pl.Boolean else pl.String).cast(dtype)
        for name, dtype in {"w": measured, "x": true}.items()
    )
    assert_frame_equal(run(typed, share), run(data), rel_tol=0.2)


def test_perfect_agreement_is_not_certainty():
    data = cohort(50_000, 100).select(w=pl.col("z") > 0, x=pl.when(pl.col("x").is_not_null()).then(pl.col("z") > 0))
    found = run(data)
    assert found["estimate"][0] == pytest.approx(data["w"].mean())
    assert 0.025 < found["conf_high"][0] - found["estimate"][0] < 0.035  # The rule of three.


def test_a_median_that_no_resample_moves_has_a_point_as_its_interval():
    def median(rows, weights):
        return np.quantile(rows["x"].to_numpy(), 0.5, weights=weights, method="inverted_cdf")

    found = run(cohort().with_columns(pl.col("w", "x").round() + 3), median)
    assert found.select("conf_low", "estimate", "conf_high", "p_value").row(0) == (3, 3, 3, None)


def test_no_interval_if_the_weights_change_nothing():
    for data, function in (
        (cohort(), lambda rows, _: rows["x"].mean()),
        (cohort().with_columns(pl.col("x") * 0 + 2), mean),
    ):
        with pytest.warns(pm.FragileEstimateWarning, match="ignores its weights"):
            assert run(data, function).select("std_error", "conf_low").row(0) == (None, None)


def fail():
    raise ZeroDivisionError("boom")


@pytest.mark.parametrize(
    ("bad", "words"),
    [(fail, "ZeroDivisionError: boom"), (lambda: {"a": np.nan}, ""), (dict, ""), (lambda: {"b": 1}, "must not change")],
)
def test_failed_resamples_are_reported(bad, words):
    calls = itertools.count(1)
    with pytest.warns(pm.FailedFitWarning, match=rf"'a' in 5 of 50 resamples \(10%\).*{words}"):
        found = run(cohort(), lambda *given: {"a": mean(*given)} if next(calls) % 30 else bad())
    assert found["conf_low"][0] < found["estimate"][0] < found["conf_high"][0]


def test_mostly_failed_resamples_give_no_interval():
    calls = itertools.count()
    with pytest.warns(pm.FailedFitWarning, match="50 of 50"):
        found = run(cohort(), lambda *given: mean(*given) if next(calls) < 3 else fail())
    assert found.select("estimate", "conf_low").row(0) == (pytest.approx(cohort()["x"].mean()), None)


def test_a_name_that_the_subset_lacks_is_null():
    with pytest.warns(pm.FailedFitWarning, match="no finite 'rare'"):
        found = run(cohort(), lambda rows, w: {"a": mean(rows, w)} | ({"rare": 1} if rows.height > 200 else {}))
    assert found["term"].to_list() == ["a", "rare"] and found["estimate"].is_null().to_list() == [False, True]


def test_no_row_is_lost_silently():
    place = pl.int_range(pl.len())
    data = cohort().with_columns(z=pl.when(place % 10 > 0).then("z"), y=pl.when(place < 150).then("x"))
    with pytest.warns(pm.DroppedRowsWarning, match="Dropped 200 of 2,000"):
        assert_frame_equal(run(data, mean, [STUDY, "z"]), run(data.drop_nulls("z"), mean, [STUDY, "z"]))
    with pytest.raises(pm.MecorError, match="incomplete"):
        run(data, mean, [STUDY, "z"], missing="raise")
    with pytest.warns(pm.SuspectDataWarning, match="50 rows have only some of 'x', 'y'"):
        run(data, mean, [STUDY, pm.Validation("w", "y")])


def test_a_doubtful_subset_is_warned_of():
    with pytest.warns(pm.NonRandomSubsetWarning, match="in 'z'|, 'z'"):
        run(cohort(validated=400).with_columns(pl.when(pl.col("z") > 0).then("x")), mean, [STUDY, "z"])
    with pytest.warns(pm.FragileEstimateWarning, match="Under 50 rows"):
        run(cohort(validated=20))
    with pytest.warns(pm.FewClustersWarning):
        run(cohort(), cluster=pl.struct("g", pl.int_range(pl.len()) // 50))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"function": lambda *_: fail()}, "failed on the validated rows, with ZeroDivisionError: boom"),
        ({"function": lambda *_: "1"}, "must return a number"),
        ({"function": lambda *_: {"a": np.ones(2)}}, "gave a ndarray as 'a'"),
        ({"function": lambda *_: None}, "no finite number"),
        ({"function": "x"}, "takes a function first"),
        ({"columns": ["z"]}, "needs a Validation"),
        ({"columns": [STUDY, pm.Replicates(["w", "z"])]}, "no other kind"),
        ({"columns": [STUDY, "x"]}, "more than one column"),
        ({"columns": pm.Validation("w", "x", auxiliary="z")}, "auxiliary="),
        ({"columns": pm.Validation(pl.coalesce("x", "w"), "x")}, "is computed from"),
        ({"columns": pm.Validation(pl.lit("high"), "x")}, "code them alike"),
        ({"columns": pm.Validation("w", "x", within=pl.int_range(pl.len()) // 500)}, "in 3 of the cells"),
        ({"columns": pm.Validation("w", "x", probability="z")}, "A chance must be"),
        ({"columns": pm.Validation("w", "x", probability=pl.when(g=0).then(0.1))}, "missing in 100 validated"),
        ({"columns": pm.Validation("w", "z", probability=pl.col("g") / 2 + 0.1)}, "Every row is validated"),
        ({"columns": [pm.Validation("w", "x", within="g"), pm.Validation("w", "z", within="w")]}, "differently"),
        ({"cluster": ["g", "z"]}, "only one kind of cluster"),
        ({"weights": "z"}, "can't be negative"),
        ({"by": pl.col("g").alias("term")}, "two columns of the result"),
        ({"data": cohort().clear()}, "no rows"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(pm.MecorError, match=words):
        run(**{"data": cohort()} | arguments)


@pytest.mark.parametrize("skew", [0.01, 1.5])
def test_the_draws_show_how_few_rows_hold_the_variance(skew):
    values = np.exp(skew * cohort()["x"].drop_nulls().to_numpy())
    resampler = Resampler(pl.DataFrame({"weight": np.ones(2000), "cell": 0}), np.arange(200), seed=0)
    means = [np.average(values, weights=each) for each in itertools.islice(resampler.phase_two(), 4000)]
    squares = (values - values.mean()) ** 2
    found = concentration(np.array(means)[:, None] - values.mean(), resampler)
    assert found[0] == pytest.approx((squares**2).sum() / squares.sum() ** 2, rel=0.15)


def test_a_share_beyond_a_cut_allows_for_rows_that_cross_it_unseen():
    """The substitute halves the share, but puts no validated row on the wrong side."""
    x = np.random.default_rng(0).normal(size=5000)
    x[:100] = np.where((x[:100] > 1.7) & (x[:100] <= 2), 1.6, x[:100])
    x[0], true = 2.5, np.arange(5000) < 100
    data = pl.DataFrame({"w": x - 0.3, "x": np.where(true, x, np.nan)}, nan_to_null=True)

    def above(rows, weights):
        return np.average(rows["x"].to_numpy() > 1.7, weights=weights)

    got = data.mecor.statistic(above, pm.Validation("w", "x"), n_boot=100, seed=0).row(0, named=True)
    assert got["estimate"] < 0.03 < np.mean(x > 1.7) < got["conf_high"]
