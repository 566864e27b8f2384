"""A level with no events, or only events, against fits that run on towards infinity or leave its rows out."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import polars_mecor as pm
from polars_mecor.inference import units
from tests.helpers import PEOPLE, REPLICATES, SURVIVAL, VALIDATION, arrays, fit_standard, ignoring, least_squares, same

EXACT = pm.AssumedVariance("w", 0)
OUTCOMES = {"binomial": "ill", "poisson": "visits", "cox": SURVIVAL}
RARE = pl.int_range(pl.len()) % 25 == 0


def with_level(name, rare=RARE, events=False):
    changed = {
        each: pl.when(rare).then(int(events)).otherwise(pl.col(each).cast(int)) for each in ("ill", "visits", "died")
    }
    return PEOPLE.with_columns(rare=rare, site=pl.when(rare).then(pl.lit(name)).otherwise("site"), **changed)


def fit(frame, family, predictors=(EXACT, "z", "site"), **options):
    return fit_standard(frame, OUTCOMES[family], list(predictors), family=family, **options)


def nulls(table):
    assert table.select(pl.exclude("term", "n_obs").is_null()).sum_horizontal().is_in([0, 8]).all()
    return table.filter(pl.col("estimate").is_null())["term"].to_list()


def slopes(table):
    return table.filter(pl.col("term").is_in(["x", "w", "z"]))


@pytest.mark.parametrize(("family", "events"), [*((each, False) for each in OUTCOMES), ("binomial", True)])
@pytest.mark.parametrize("options", [{"inference": "delta"}, {"weights": "weight", "cluster": "clinic"}])
@pytest.mark.parametrize("level", ["west", "abroad"])
def test_the_other_terms_are_those_of_the_other_rows(family, events, options, level):
    frame = with_level(level, events=events)
    with pytest.warns(pm.FailedFitWarning, match=f"Separation: .*'site.*{level}.*null"):
        result = fit(frame, family, **options)
    table, expected = result.tidy(), fit(frame.filter(~pl.col("rare")), family, **options).tidy()
    if level == "west":
        assert nulls(table) == ["site[west]"]
        same(table.head(-1), expected, 1e-6)
    else:
        assert nulls(table) == ["Intercept"] * (family != "cox") + ["site[east]", "site[north]", "site[south]"]
        same(slopes(table), slopes(expected), 1e-6)
    assert result.vcov()["z"].null_count() == len(nulls(table))


@pytest.mark.parametrize("method", ["standard", "validation"])
@pytest.mark.parametrize("level", ["west", "abroad"])
def test_the_rows_still_calibrate(method, level):
    frame = with_level(level)
    x, s, z, ill = arrays(frame, "x s z ill")
    others = [z, *((frame["site"] == each).to_numpy() for each in ("north", "south", level))]
    guess = least_squares(x, s, *others)[0] @ [np.ones(len(x)), s, *others]
    guess = np.where(np.isnan(x), guess, x) if method == "validation" else guess
    expected = sm.GLM(ill, sm.add_constant(np.column_stack([guess, *others])), sm.families.Binomial()).fit(tol=1e-11)
    with pytest.warns(pm.FailedFitWarning):
        table = fit(frame.lazy(), "binomial", [VALIDATION, "z", "site"], method=method).tidy()
    assert_allclose(slopes(table)["estimate"], expected.params[1:3], rtol=1e-7)


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize(("study", "method"), [(REPLICATES, "simex"), (REPLICATES, "blup"), (VALIDATION, "debias")])
def test_other_methods_do_not_depend_on_the_reference(family, study, method):
    options = {"n_sim": 4, "seed": 0} if method == "simex" else {}
    with pytest.warns(pm.FailedFitWarning, match="Separation"), ignoring(pm.FragileEstimateWarning):
        last, first = (
            fit(with_level(level), family, [study, "z", "site"], method=method, **options).tidy()
            for level in ("west", "abroad")
        )
    assert nulls(last) == ["site[west]"]
    same(slopes(first), slopes(last), 1e-5, ["naive_estimate"] if method == "simex" else ["estimate", "std_error"])
    assert_allclose(slopes(first)["estimate"], slopes(last)["estimate"], atol=0.05)


@pytest.mark.parametrize(
    ("term", "rare", "expected"),
    [
        ("rare", RARE, ["rare"]),
        ("rare", pl.col("years") > 1, ["rare"]),
        ("I(1 - rare)", RARE, ["Intercept", "I(1 - rare)"]),
        ("rare * y", RARE, ["rare", "rare:y"]),
        ("half * arm", (pl.col("half") == "b") & (pl.col("arm") == 0), ["half[b]", "half[b]:arm"]),
    ],
)
def test_yes_or_no_columns_and_interactions(term, rare, expected):
    frame = with_level("west", rare).with_columns(pl.col("rare").cast(int))
    with pytest.warns(pm.FailedFitWarning):
        table = pm.regcal(frame, f"ill ~ MeasErrorRandom(w, 0) + {term}", family="binomial")
    assert nulls(table) == expected


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("level", ["west", "abroad"])
def test_an_error_prone_slope_in_each_level(family, level):
    frame, outcome = with_level(level), OUTCOMES[family] if family != "cox" else "Surv(time, died)"
    formula = f"{outcome} ~ MeasErrorRandom(w, 0) * site + z"
    with pytest.warns(pm.FailedFitWarning, match="Separation"):
        table = pm.regcal(frame, formula, family=family, inference="delta")
    expected = pm.regcal(frame.filter(~pl.col("rare")), formula, family=family, inference="delta")
    kept = expected if level == "west" else expected.filter(term="z")
    same(table.drop_nulls("estimate"), kept, 1e-6)


def test_a_level_that_is_never_at_risk():
    frame = with_level("west").with_columns(time=pl.when("rare").then(0.0).otherwise(pl.col("time") + 1))
    with pytest.warns(pm.FailedFitWarning, match=r"'site\[west\]' can't"):
        table = fit(frame, "cox", inference="delta").tidy()
    same(table.head(-1), fit(frame.filter(~pl.col("rare")), "cox", inference="delta").tidy())


def test_matched_sets_in_which_a_level_is_never_the_case():
    frame = with_level("west").with_columns(set=pl.int_range(pl.len()) // 20)
    with pytest.warns(pm.FailedFitWarning, match=r"'site\[west\]' can't"):
        table = fit(frame, "binomial", strata="set").tidy()
    same(table.head(-1), fit(frame.filter(~pl.col("rare")), "binomial", strata="set").tidy(), 1e-6)


@pytest.mark.parametrize("family", OUTCOMES)
def test_only_the_group_concerned_has_a_null(family):
    frame = with_level("west", RARE & (pl.col("half") == "a"))
    frame = frame.with_columns(site=pl.when(RARE).then(pl.lit("west")).otherwise("site"))
    with pytest.warns(pm.FailedFitWarning, match="Separation for half='a':"):
        table = fit(frame, family, by="half").tidy()
    assert nulls(table.filter(half="a").drop("half")) == ["site[west]"]
    same(table.filter(half="b"), fit(frame.filter(half="b"), family).tidy())


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("level", ["west", "abroad"])
@pytest.mark.parametrize("most_rows", [units.MOST_UNBLOCKED_ROWS, 10])
def test_a_bootstrap_loses_no_draw(family, level, most_rows, monkeypatch):
    monkeypatch.setattr(units, "MOST_UNBLOCKED_ROWS", most_rows)
    with pytest.warns(pm.FailedFitWarning, match="Separation"):
        result = fit(with_level(level), family, inference=["bootstrap", "sandwich"], n_boot=100, seed=0)
    assert result.draws()["w"].null_count() == 0 and result.draws()[:, -1].null_count() == 100
    assert_allclose(slopes(result.tidy())["std_error"], slopes(result.tidy("sandwich"))["std_error"], rtol=0.25)


@pytest.mark.parametrize("family", OUTCOMES)
def test_a_level_with_one_event_has_an_unbounded_bootstrap_interval(family):
    one = pl.int_range(pl.len()) == 25
    frame = with_level("west").with_columns(pl.col("ill", "visits", "died") + one)
    with pytest.warns(pm.FailedFitWarning, match=r"bootstrap draws .* 'site\[west\]' is infinite"):
        result = fit(frame, family, inference="bootstrap", n_boot=100, seed=0, exponentiate=True)
    table, draws = result.tidy(), result.draws()
    assert table["conf_low"][-1] == 0 < table["conf_high"][-1] < np.inf and not nulls(table)
    assert draws["w"].null_count() == 0 and 20 < (draws["site[west]"] == 0).sum() < 55


def test_an_outlier_is_not_taken_for_a_rare_level():
    frame = PEOPLE.with_columns(y=pl.when(pl.int_range(pl.len()) == pl.col("ill").arg_max()).then(1e7).otherwise("y"))
    with pytest.raises(pm.MecorError, match="Separation: 'y'"):
        fit(frame, "binomial", [EXACT, "y"])
