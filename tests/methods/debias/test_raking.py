"""Raking against a dense textbook version, its jackknife, and itself under changes that shouldn't matter."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.optimize import root

import polars_mecor as pm
from polars_mecor.inference import floor
from tests.helpers import arrays, ignoring, jackknife, same
from tests.simulation import debias as simulation


def registry(n=300, seed=0):
    """Errors depend on the outcome. Cases are validated more often. Columns in capitals hold every true value."""
    rng = np.random.default_rng(seed)
    z, sex = rng.normal(size=n), rng.integers(2, size=n)
    x, grade = 0.4 * z + rng.normal(size=n), rng.choice(["i", "ii", "iii"], n)
    y = 1 + 0.6 * x + 0.5 * z + 0.3 * x * sex + rng.normal(size=n)
    ill, chance = rng.random(n) < 1 / (1 + np.exp(0.4 - 0.6 * x)), rng.uniform(0.3, 0.5, n)
    time, censored = rng.exponential(np.exp(-0.4 * x)), rng.uniform(0, 2, n)
    follow_up, died, chance = np.minimum(time, censored).round(1) + 0.1, time <= censored, chance + 0.3 * ill
    true = {"x": x, "y_ref": y, "ill_ref": ill, "grade": grade, "time_ref": follow_up, "died_ref": died}
    frame = pl.DataFrame(
        {name.upper(): values for name, values in true.items()}
        | {
            "y": y,
            "ill": ill,
            "visits": rng.poisson(np.exp(0.3 * x)),
            "time": follow_up,
            "died": died,
            "entry": follow_up * rng.uniform(0, 0.5, n),
            "z": z,
            "sex": sex,
            "w": x + 0.3 * y + rng.normal(0, 0.6, n),
            "y_star": y + 0.4 * z + rng.normal(0, 0.6, n),
            "ill_star": np.clip(0.2 + 0.6 * ill + rng.normal(0, 0.2, n), 0, 1),
            "grade_star": np.where(rng.random(n) < 0.25, rng.permutation(grade), grade),
            "time_star": (follow_up * rng.uniform(0.7, 1.5, n)).round(2),
            "died_star": np.clip(1.2 * died - 0.1 + rng.normal(0, 0.3, n), 0, 1),
            "years": rng.uniform(0, 0.5, n),
            "p": chance,
            "inside": rng.random(n) < chance,
            "weight": rng.uniform(0.5, 3, n),
            "clinic": rng.integers(24, size=n),
            "half": rng.choice(["a", "b"], n),
        }
    )
    hidden = {name: pl.when("inside").then(name.upper()) for name in true}
    return frame.with_columns(**hidden, region=pl.col("clinic") % 4)


DATA = registry()
X, CELLS = pm.Validation("w", "x", probability="p"), pm.Validation("w", "x", within="ill")
SURVIVAL = pm.Survival("time", "died")
LINKS = {"gaussian": sm.families.Gaussian(), "binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def glm(family, design, outcome, weight, offset=None):
    """Coefficients and scores."""
    design = np.column_stack([np.ones(len(outcome)), *design])
    fit = sm.GLM(outcome, design, LINKS[family], var_weights=weight, offset=offset).fit(tol=1e-12)
    return fit.params, design * fit.resid_response[:, None]


def cox(design, time, event, weight, *, entry=None, stratum=None, efron=True):
    """Each event has its own row of a matrix of risk sets."""
    x, events = np.column_stack(design), np.flatnonzero(event)
    alike = np.ones((len(events), len(time)), bool) if stratum is None else stratum[events, None] == stratum
    at_risk = alike & (time >= time[events, None]) & (True if entry is None else entry < time[events, None])
    tied = alike & (time == time[events, None]) & (event > 0)
    before = (tied & (np.arange(len(time)) < events[:, None])).sum(axis=1)
    sets = at_risk - efron * tied * (before / tied.sum(axis=1))[:, None]
    share = tied / tied.sum(axis=1, keepdims=True) if efron else np.eye(len(time))[events]

    def scores(value):
        risk = sets * np.exp(x @ value)
        means = (risk * weight) @ x / (risk @ weight)[:, None]
        steps = risk * (share @ (weight * event) / (risk @ weight))[:, None]
        return event[:, None] * (x - share.T @ means) - (steps.sum(axis=0)[:, None] * x - steps.T @ means)

    value = root(lambda value: weight @ scores(value), np.zeros(x.shape[1]), tol=1e-12).x
    return value, scores(value)


def raked(data, fit, measured, true, *, chance=None, cells=None, weight=None):
    """`fit(rows, columns, weight)` gives coefficients and scores."""
    own = np.ones(data.height) if weight is None else data[weight].to_numpy()
    inside = data["inside"].to_numpy()
    margins = np.column_stack(
        [data[cells].to_dummies().to_numpy() if cells else np.ones(data.height), fit(data, measured, own)[1]]
    )
    start, held = (own / (data[chance].to_numpy() if chance else 1))[inside], margins[inside]
    tilt = np.zeros(margins.shape[1])
    for _ in range(25):
        found = start * np.exp(held @ tilt)
        tilt += np.linalg.solve((held.T * found) @ held, own @ margins - found @ held)
    return fit(data.filter(inside), true, found)[0]


def regression(family, offset=None):
    def fit(rows, columns, weight):
        outcome, *design = (rows.select(each).to_series().cast(pl.Float64).to_numpy() for each in columns)
        return glm(family, design, outcome, weight, offset and rows[offset].to_numpy())

    return fit


def hazards(efron=True, **named):
    def fit(rows, columns, weight):
        time, event, *design = (rows.select(each).to_series().cast(pl.Float64).to_numpy() for each in columns)
        return cox(
            design, time, event, weight, efron=efron, **{key: rows[name].to_numpy() for key, name in named.items()}
        )

    return fit


def by_sex(name):
    return [name, "sex", pl.col(name) * pl.col("sex")]


def grades(name):
    return [pl.col(name) == "ii", pl.col(name) == "iii"]


CASES = {
    "linear": (
        {"outcome": "y", "predictors": [X, "z"]},
        (regression("gaussian"), ["y", "w", "z"], ["y", "x", "z"], {"chance": "p"}),
    ),
    "both sides, weighted": (
        {"outcome": pm.Validation("y_star", "y_ref"), "predictors": [CELLS, "z"], "weights": "weight"},
        (regression("gaussian"), ["y_star", "w", "z"], ["y_ref", "x", "z"], {"cells": "ill", "weight": "weight"}),
    ),
    "probability of a label, and a category": (
        {
            "outcome": pm.Validation("ill_star", "ill_ref", within="ill"),
            "predictors": [pm.Validation("grade_star", "grade", within="ill"), "z"],
            "family": "binomial",
        },
        (
            regression("binomial"),
            ["ill_star", *grades("grade_star"), "z"],
            ["ill_ref", *grades("grade"), "z"],
            {"cells": "ill"},
        ),
    ),
    "logistic interaction": (
        {"outcome": "ill ~ Validation(w, x, probability=p) * sex", "family": "binomial"},
        (regression("binomial"), ["ill", *by_sex("w")], ["ill", *by_sex("x")], {"chance": "p"}),
    ),
    "two error-prone factors of a product": (
        {"outcome": "z ~ Validation(w, x, probability=p) * Validation(y_star, y_ref, probability=p)"},
        (
            regression("gaussian"),
            ["z", "w", "y_star", pl.col("w") * pl.col("y_star")],
            ["z", "x", "y_ref", pl.col("x") * pl.col("y_ref")],
            {"chance": "p"},
        ),
    ),
    "Poisson interaction with an offset": (
        {"outcome": "visits ~ Validation(w, x, within=ill) * sex", "family": "poisson", "offset": "years"},
        (regression("poisson", "years"), ["visits", *by_sex("w")], ["visits", *by_sex("x")], {"cells": "ill"}),
    ),
    "Cox interaction with strata and weights": (
        {
            "outcome": "Surv(time, died) ~ Validation(w, x, probability=p) * sex + strata(half)",
            "family": "cox",
            "weights": "weight",
        },
        (
            hazards(stratum="half"),
            ["time", "died", *by_sex("w")],
            ["time", "died", *by_sex("x")],
            {"chance": "p", "weight": "weight"},
        ),
    ),
    "Cox time and event, with entry and Breslow's ties": (
        {
            "outcome": pm.Survival(
                pm.Validation("time_star", "time_ref"),
                pm.Validation("died_star", "died_ref"),
                entry="entry",
                ties="breslow",
            ),
            "predictors": [CELLS, "z"],
            "family": "cox",
        },
        (
            hazards(efron=False, entry="entry"),
            ["time_star", "died_star", "w", "z"],
            ["time_ref", "died_ref", "x", "z"],
            {"cells": "ill"},
        ),
    ),
}
FAMILIES = ["both sides, weighted", "probability of a label, and a category", "Cox interaction with strata and weights"]


def dense(data, name):
    *model, design = CASES[name][1]
    return raked(data, *model, **design)


def debias(data, name, **options):
    return pm.debias(data, **CASES[name][0] | options)


def each_without(data, name, column):
    """The estimates without each value of a column. They are one call's groups."""
    copies = data.join(data.select(without=pl.col(column).unique()), how="cross").filter(
        pl.col(column) != pl.col("without")
    )
    return debias(copies, name, by="without")["estimate"].to_numpy().reshape(data[column].n_unique(), -1)


@pytest.mark.parametrize("name", CASES)
def test_estimates_and_standard_errors(name, monkeypatch):
    monkeypatch.setattr(floor, "at_least", lambda estimate, *_: estimate)  # A jackknife has no floor.
    table = debias(DATA, name)
    np.testing.assert_allclose(table["estimate"], dense(DATA, name), rtol=1e-6)
    # The jackknife counts leverage twice, so it is a little larger.
    ratio = table["std_error"].to_numpy() / jackknife(each_without(DATA.with_row_index(), name, "index"))
    assert (ratio > 0.92).all() and (ratio < 1.01).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_few_and_many_clusters(name, monkeypatch):
    monkeypatch.setattr(floor, "at_least", lambda estimate, *_: estimate)  # A jackknife has no floor.
    np.testing.assert_allclose(
        debias(DATA, name, cluster="clinic")["std_error"], jackknife(each_without(DATA, name, "clinic")), rtol=0.04
    )
    many = registry(3000).with_row_index()
    np.testing.assert_allclose(
        debias(many, name, cluster="index")["std_error"], debias(many, name)["std_error"], rtol=1e-3
    )


def test_survey_strata_and_subpopulations():
    name, variance = "both sides, weighted", 0
    data = registry(1500).with_columns(chosen=(pl.col("sex") == 0) & (pl.col("clinic") > 0))
    women = data.filter("chosen")
    for clinic in range(24):
        rest = women.filter(pl.col("clinic") != clinic)
        rest = rest.with_columns(pl.col("weight") * pl.when(pl.col("region") == clinic % 4).then(6 / 5).otherwise(1))
        variance += 5 / 6 * (dense(rest, name) - dense(women, name)) ** 2
    options = {"cluster": "clinic", "survey_strata": "region", "by": "chosen"}
    with ignoring(pm.FailedFitWarning):
        tables = [
            debias(data, name, **options, inference=kind, seed=0).filter("chosen") for kind in ("sandwich", "bootstrap")
        ]
    np.testing.assert_allclose(tables[0]["std_error"], np.sqrt(variance), rtol=0.05)
    np.testing.assert_allclose(tables[1]["std_error"], np.sqrt(variance), rtol=0.15)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("cluster", [None, "team"])
def test_the_bootstrap_agrees_with_the_sandwich(name, cluster):
    data = registry(900).with_columns(team=pl.int_range(pl.len()) // 3)
    drawn = debias(data, name, inference="bootstrap", n_boot=600, seed=0, cluster=cluster)
    np.testing.assert_allclose(drawn["std_error"], debias(data, name, cluster=cluster)["std_error"], rtol=0.12)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("options", [{}, {"cluster": "clinic"}, {"inference": "bootstrap", "n_boot": 30, "seed": 0}])
def test_order_partitions_and_groups_change_nothing(name, options):
    expected, shuffled = debias(DATA, name, **options), DATA.sample(fraction=1, shuffle=True, seed=0)
    parts = pm.Partitions([shuffled[:100].lazy(), shuffled[100:].sort("inside").lazy()])
    same(debias(parts, name, **options), expected, 1e-6)
    both = pl.concat([registry(seed=1).with_columns(study=1), DATA.with_columns(study=0)])
    same(debias(both, name, by="study", **options).filter(study=0), expected, 1e-6)


def test_each_way_to_call_it_and_other_processes():
    expected = debias(DATA, "linear", cluster="clinic")
    same(DATA.mecor.debias("y ~ Validation(w, x, probability=p) + z", cluster="clinic"), expected)
    same(DATA.lazy().mecor.fit("y", [X, "z"], method="debias", cluster="clinic").tidy(), expected)

    class Pickling(ThreadPoolExecutor):
        def submit(self, *call):
            return super().submit(*pickle.loads(pickle.dumps(call)))

    with Pickling(1) as executor:
        same(debias(pm.Partitions([DATA[:100], DATA[100:]], executor), "linear", cluster="clinic"), expected)


@pytest.mark.parametrize("substitute", ["said", "ill_star"])
def test_a_category_in_an_interaction_is_its_indicators(substitute):
    words = {"status": "ill_ref", "said": pl.col("ill_star") > 0.5}
    data = DATA.with_columns(**words).with_columns(flag="said")
    data = data.with_columns(pl.col(*words).replace_strict({False: "no", True: "yes"}))
    table = pm.debias(data, f"y ~ Validation({substitute}, status, within=ill) * half")
    assert table["term"].to_list() == ["Intercept", "status[yes]", "half[b]", "status[yes]:half[b]"]
    number = {"said": "flag"}.get(substitute, substitute)
    same(
        table.drop("term").with_columns(term=0),
        pm.debias(data, f"y ~ Validation({number}, ill_ref, within=ill) * half").with_columns(term=0),
    )


def test_units_and_origins_change_nothing():
    moved = DATA.with_columns(pl.col("w") * -1e-6 + 5, pl.col("x") * 1e6 + 1e12, pl.col("y") * 1e9)
    expected, got = (debias(data, "linear").select("estimate", "std_error")[1:] for data in (DATA, moved))
    np.testing.assert_allclose(got, expected.to_numpy() * [[1e3], [1e9]], rtol=1e-6)


@pytest.mark.parametrize("study", [pm.Validation("w", "X"), pm.Validation("copy", "x", probability="p")])
def test_a_full_subset_or_a_perfect_substitute_gives_the_fit_to_everyone(study):
    y, x, z = arrays(DATA, "y X z")
    everyone = sm.OLS(y, sm.add_constant(np.column_stack([x, z]))).fit(cov_type="HC2")
    perfect = study.substitute == "copy"
    with pytest.warns(pm.SuspectDataWarning, match="no error is seen") if perfect else nullcontext():
        table = pm.debias(DATA.with_columns(copy="X"), "y", [study, "z"])
    np.testing.assert_allclose(table["estimate"], everyone.params, rtol=1e-8)
    np.testing.assert_allclose(table["std_error"], everyone.bse, rtol=0.02)


def test_a_prevalence_from_predicted_labels_is_post_stratified():
    data = pm.datasets.predicted_labels().with_columns(said=pl.col("y_star") > 0.5)
    expected = data.select(pl.col("y").mean().over("said").mean()).item()
    assert pm.debias(data, pm.Validation("said", "y"))["estimate"][0] == pytest.approx(expected)
    odds = pm.debias(data, "Validation(said, y) ~ 1", family="binomial", exponentiate=True)["estimate"][0]
    assert odds == pytest.approx(expected / (1 - expected))


def test_a_useless_substitute_gives_about_the_subsets_precision():
    data = pm.datasets.outcome_validation(4000, subset=0.1).with_columns(pl.col("y_star").shuffle(0))
    fit = pm.fit(data, pm.Validation("y_star", "y"), ["x", "z"], method="debias")
    np.testing.assert_allclose(fit.tidy()["std_error"], fit.subset()["std_error"], rtol=0.03)


def test_a_substitute_that_never_varies_costs_only_precision():
    with pytest.warns(pm.FragileEstimateWarning, match="subset alone.*no events"):
        study = pm.Validation("none", "ill_ref", within="ill")
        fit = pm.fit(DATA.with_columns(none=0), study, "z", family="binomial", method="debias")
    same(fit.tidy(), fit.subset(), columns=["estimate", "std_error"])
    assert fit.tidy()["naive_estimate"].is_null().all()
    data = DATA.with_columns(pl.col("grade_star").replace("iii", "ii"))
    table = pm.debias(data, "y", pm.Validation("grade_star", "grade", probability="p"))
    expected = raked(data, regression("gaussian"), ["y", grades("grade_star")[0]], ["y", *grades("grade")], chance="p")
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-6)
    assert table["naive_estimate"].is_null().to_list() == [False, False, True]


@pytest.mark.parametrize("everywhere", [True, False])
@pytest.mark.parametrize(("outcome", "family"), [("died", "binomial"), (SURVIVAL, "cox")])
def test_a_level_with_no_validated_event_leaves_the_other_terms(outcome, family, everywhere):
    rare = (pl.col("clinic") < 3) & ~(pl.col("died") & (pl.col("inside") | everywhere))
    data = DATA.with_columns(site=pl.when(rare).then(pl.lit("rare")).otherwise(pl.lit("main")))
    where = "Separation:" if everywhere else "Separation in the validation subset:"
    with pytest.warns(pm.FailedFitWarning, match=rf"{where}.*site\[rare\]"):
        whole = pm.fit(data, outcome, [X, "site"], family=family, method="debias")
    table = whole.tidy()
    naive = (
        table["naive_estimate"][-1],
        whole.naive()["estimate"][-1],
        whole.contrast({"site[rare]": 1})["naive_estimate"][0],
    )
    response, plain = (["time", "died"], hazards()) if family == "cox" else (["died"], regression(family))

    def fit(rows, columns, weight):
        """A level with no events drops out, and its score is not raked on."""
        main = (rows["site"] == "main").to_numpy()
        if rows.filter(~main)["died"].any():
            return None, plain(rows, [*columns, pl.col("site") == "rare"], weight)[1][:, :-1]
        value, scores = plain(rows.filter(main), columns, weight[main])
        return value, np.eye(len(main))[:, main] @ scores

    if everywhere:
        assert naive == (None,) * 3
    else:
        expected = plain(data, [*response, "w", pl.col("site") == "rare"], np.ones(data.height))[0][-1]
        np.testing.assert_allclose(naive, expected, rtol=1e-5)
    assert table["estimate"][-1] is None and table["std_error"][:-1].is_between(0.05, 0.3).all()
    np.testing.assert_allclose(
        table["estimate"][:-1], raked(data, fit, [*response, "w"], [*response, "x"], chance="p"), rtol=1e-5
    )


@pytest.mark.parametrize("term", ["site[rare]", "rare", "common"])
def test_a_rare_level_that_cant_be_raked_on_is_fitted_without_its_score(term):
    rare = (pl.col("clinic") < 6) & (~pl.col("inside") | (pl.col("y") > 2 + 0.75 * pl.col("w")))
    site = pl.when(rare).then(pl.lit("rare")).otherwise(pl.lit("main"))
    data = DATA.with_columns(site=site, rare=rare.cast(int), common=(~rare).cast(int))
    with (
        ignoring(pm.NonRandomSubsetWarning),
        pytest.warns(pm.FragileEstimateWarning, match=f"without the scores of .*{re.escape(repr(term))}, since"),
    ):
        table = pm.debias(data, "y", [X, term.split("[")[0]])
    column = "common" if term == "common" else "rare"

    def fit(rows, columns, weight):
        value, scores = regression("gaussian")(rows, [*columns, column], weight)
        return value, scores[:, :-1]

    np.testing.assert_allclose(table["estimate"], raked(data, fit, ["y", "w"], ["y", "x"], chance="p"), rtol=1e-6)


def test_an_impossible_naive_fit_is_no_fault_of_a_cluster():
    with pytest.warns(pm.MecorWarning) as caught:
        study = pm.Validation("none", "ill_ref", within="ill")
        pm.debias(DATA.with_columns(none=0), study, "z", family="binomial", cluster="clinic")
    assert [each.category for each in caught] == [pm.FragileEstimateWarning]


def test_a_level_that_only_the_substitute_has():
    data = DATA.with_columns(said=pl.when(pl.col("clinic") < 3).then(pl.lit("unsure")).otherwise("grade_star"))
    study = pm.Validation("said", "grade", probability="p")
    with pytest.raises(pm.MecorError, match=r"only 'said' can have.*recode it"):
        pm.debias(data, "y", study)
    table = pm.debias(data.with_columns(pl.col("said").replace("unsure", "i")), "y", study)
    everyone = regression("gaussian")(data, ["y", *grades("GRADE")], np.ones(data.height))[0]
    assert (abs(table["estimate"].to_numpy() - everyone) < 2 * table["std_error"].to_numpy()).all()


def screened(missed):
    """Of 4,000 rows, 100 of each predicted class are validated. So many of the negative ones among them are wrong."""
    data = registry(4000).with_row_index().with_columns(flag=pl.col("index") % 16 == 0)
    place = pl.int_range(pl.len()).over("flag")
    wrong = pl.when("flag").then(place % 4 == 0).otherwise(place < missed)
    data = data.with_columns(label=pl.when(place < 100).then(pl.col("flag") ^ wrong), p=100 / pl.len().over("flag"))
    words = {
        new: pl.when(old).then(pl.col("half")).when(~pl.col(old)).then(pl.lit("none"))
        for new, old in [("said", "flag"), ("kind", "label")]
    }
    return data.with_columns(
        **words, score=0.1 + 0.8 * pl.col("flag"), ill=pl.col("ill") | pl.col("flag") & (pl.col("z") > 0)
    )


LABEL = pm.Validation("flag", "label", within="flag")


@pytest.mark.parametrize(
    "arguments",
    [
        {"outcome": LABEL},
        {"outcome": LABEL, "inference": "bootstrap", "n_boot": 20, "seed": 0},
        {"outcome": LABEL, "cluster": pl.int_range(pl.len()).alias("row")},
        {"outcome": pm.Validation("score", "label", probability="p")},
    ],
)
def test_a_heavy_cell_with_no_misclassification_has_about_its_exact_limit(arguments):
    row = pm.debias(screened(0), **arguments).row(0, named=True)
    assert row["estimate"] == pytest.approx(0.75 * 250 / 4000)
    # None of 100 is wrong, in a cell of 3,750 rows.
    assert row["conf_high"] - row["estimate"] == pytest.approx((1 - 0.025 ** (1 / 100)) * 3750 / 4000, rel=0.03)


@pytest.mark.parametrize(
    "arguments",
    [
        {"outcome": LABEL, "family": "binomial"},
        {"outcome": "y ~ Validation(flag, label, within=flag) * sex"},
        {"outcome": "y", "predictors": pm.Validation("said", "kind", within="flag")},
        {"outcome": SURVIVAL, "predictors": LABEL, "family": "cox"},
        {"outcome": pm.Survival("time", LABEL), "predictors": "z", "family": "cox"},
    ],
)
def test_a_heavy_cell_with_no_misclassification_allows_for_three_wrong_rows(arguments):
    both = pl.concat([screened(missed).with_columns(missed=missed) for missed in (0, 3)])
    none, three = pm.debias(both, **arguments, by="missed").partition_by("missed")
    assert three["estimate"].is_between(none["conf_low"], none["conf_high"]).all()


@pytest.mark.parametrize("size", [1000, 2000, 4000])
def test_a_perfect_label_keeps_its_standard_error_if_every_row_is_validated(size):
    data = pl.select(index=pl.int_range(4000)).with_columns(flag=pl.col("index") % 500 < 1)
    table = pm.debias(
        data.with_columns(label=pl.when(pl.col("index") < size).then("flag")), pm.Validation("flag", "label")
    )
    # There are 8 positive rows. The floor is 3.69 wrong ones, each of which would move the share by 1 / size.
    assert table["std_error"][0] == pytest.approx(max(8**0.5 / 4000, 3.69 / 1.96 / size), rel=0.02)


def test_chances_that_the_data_contradict():
    data = registry(3000).with_columns(claimed=pl.when(pl.col("z") > 1).then(1).otherwise(0.05))
    with (
        pytest.warns(pm.NonRandomSubsetWarning, match="still unlike all the rows"),
        pytest.warns(pm.NonRandomSubsetWarning, match="not drawn with probability='claimed'"),
    ):
        pm.debias(data, "y", pm.Validation("w", "x", probability="claimed"))
    # Chances may be right only up to a factor, or be given only in the subset.
    for chance in pl.col("p") / 10, pl.when("inside").then("p"):
        same(pm.debias(data.with_columns(p=chance), "y", X), pm.debias(data, "y", X))


def only(condition, *names):
    return DATA.with_columns(pl.when(condition).then(pl.col(*names)))


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATA, {"predictors": pm.Replicates(["w", "y_star"])}, "is for Validation.*Use regcal"),
        (DATA, {"predictors": pm.Validation("w", "x", auxiliary="z")}, "no calibration.*as the substitute"),
        (DATA, {"outcome": pm.Validation("y_star", "y_ref", differential="sex"), "predictors": "sex"}, "leave diff"),
        (DATA, {"outcome": "ill", "family": "binomial", "strata": "clinic"}, "matched sets"),
        (DATA, {"inference": "delta"}, "Use 'sandwich' or 'bootstrap'"),
        (DATA, {"outcome": pm.Validation("y_star", "y_ref", within="ill")}, "say differently how it was drawn"),
    ],
)
def test_refusals(data, arguments, message):
    with pytest.raises(pm.MecorError, match=message):
        pm.debias(data, **{"outcome": "y", "predictors": [X, "z"]} | arguments)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (only(pl.col("z") < 1, "x"), {"outcome": pm.Validation("y_star", "y_ref")}, "different rows: 'y_ref' in"),
        (only(pl.col("half") == "a", "x"), {"predictors": [X, "half"]}, "'half' is never 'b' in the validation"),
        (only(pl.col("grade") != "ii", "grade"), {"predictors": pm.Validation("grade_star", "grade")}, "never 'ii'"),
        (only(pl.col("ill"), "x"), {"predictors": CELLS}, "no validated row.*ill"),
        (only(pl.col("x").cum_count() < 6, "x"), {}, "Too few rows in the validation subset: 5,"),
        (only(~pl.col("ill"), "x"), {"outcome": "ill", "family": "binomial"}, "Too few events.*'ill' has 0"),
        (only(pl.col("y") > 1.2 + 0.65 * pl.col("w") + 0.3 * pl.col("z"), "x"), {}, "Raking did not converge"),
        (DATA.with_columns(pl.col("x") * 0), {}, "'x' is constant or collinear in the validation subset"),
        (DATA.with_columns(z=1.0), {}, "'z' is constant in the data"),
        (
            DATA.with_columns(x=pl.col("x").abs() * (pl.col("ill") - 0.5)),
            {"outcome": "ill", "family": "binomial"},
            "Separation in the validation subset: 'x'",
        ),
    ],
)
def test_faults_are_errors_or_null_rows(data, arguments, message):
    arguments = {"outcome": "y", "predictors": [X, "z"]} | arguments
    with pytest.raises(pm.MecorError, match=message):
        pm.debias(data, **arguments)
    both = pl.concat([data.with_columns(study=1), DATA.with_columns(study=0)])
    with ignoring(pm.NonRandomSubsetWarning):
        with pytest.warns(pm.FailedFitWarning, match=f"study=1: .*{message}"):
            fit = pm.fit(both, **arguments, method="debias", by="study")
        same(fit.tidy().filter(study=0), pm.debias(DATA, **arguments), 1e-7)
    assert fit.tidy().filter(study=1)["estimate"].is_null().all()
    assert fit.precision(200).filter(study=1)["std_error"].is_null().all()
    assert "fits failed" in pickle.loads(pickle.dumps(fit)).summary()


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (only(pl.col("x").cum_count() < 15, "x"), {}, "fewer than 5 rows for each term"),
        (
            DATA.with_columns(x=pl.when(pl.col("x") == pl.col("x").max()).then(90).otherwise("x")),
            {},
            "single validated",
        ),
    ],
)
def test_cautions(data, arguments, message):
    with ignoring(pm.MecorWarning), pytest.warns(pm.FragileEstimateWarning, match=message):
        pm.debias(data, **{"outcome": "y", "predictors": [X, "z"]} | arguments)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("cluster", [None, "clinic"])
def test_groups_of_unequal_sizes_get_what_they_would_alone(name, cluster):
    parts = [registry(n, seed) for seed, n in enumerate([300, 230, 200, 140])]
    data = pl.concat(part.with_columns(study=number) for number, part in enumerate(parts))
    with ignoring(pm.MecorWarning):
        together = pm.fit(data, **CASES[name][0], method="debias", cluster=cluster, by="study")
        alone = [pm.fit(part, **CASES[name][0], method="debias", cluster=cluster) for part in parts]
    for table in (pm.Fit.tidy, pm.Fit.subset, lambda fit: fit.precision(100)):
        np.testing.assert_allclose(table(together)["std_error"], pl.concat(map(table, alone))["std_error"], rtol=1e-6)


def short_follow_up(clinic_size, within, n=6000):
    """A slope of 0.4, with delayed entry. All rows that `within` marks are validated, and a tenth of the others."""
    rng = np.random.default_rng(0)
    entry, x = rng.uniform(40, 70, n), rng.normal(size=n)
    wait = rng.exponential(size=n) / (0.03 * np.exp(0.4 * x))
    times = {"entry": entry, "exit": entry + wait.clip(0.001, 3), "died": wait < 3}
    data = pl.DataFrame(times | {"x": x, "w": x + rng.normal(0, 0.5, n), "clinic": np.arange(n) // clinic_size})
    data = data.with_columns(cell=within).with_columns(pl.when(pl.col("cell") | pl.lit(rng.random(n) < 0.1)).then("x"))
    return data, "Surv(entry, exit, died) ~ Validation(w, x, within=cell) + strata(clinic)"


def test_a_case_cohort_with_sparse_risk_sets():
    with pytest.raises(pm.MecorError, match=r"sparse risk sets.*use regcal"):
        pm.debias(*short_follow_up(200, pl.col("died")), family="cox")
    with pytest.raises(pm.MecorError, match="sparse risk sets"):  # However wide the interval would be.
        pm.debias(*short_follow_up(200, pl.col("died"), n=600), family="cox")
    with pytest.warns(pm.FragileEstimateWarning, match=r"sparse risk sets is biased, here by roughly 1\d%"):
        pm.debias(*short_follow_up(1000, pl.col("died")), family="cox")


@pytest.mark.parametrize(("clinic_size", "within"), [(6000, pl.col("died")), (200, pl.col("w") > 0)])
def test_risk_sets_that_are_ample_or_drawn_without_regard_to_the_outcome(clinic_size, within):
    row = pm.debias(*short_follow_up(clinic_size, within), family="cox").row(0, named=True)
    assert row["conf_low"] < 0.4 < row["conf_high"]


def test_a_subset_drawn_on_the_outcome_must_be_declared():
    data = registry(3000)
    with pytest.warns(pm.NonRandomSubsetWarning):
        pm.debias(data, "ill", pm.Validation("w", "x"), family="binomial")


@pytest.mark.parametrize(("family", "error"), [("gaussian", "correlated"), ("binomial", "within")])
def test_a_slice_of_the_simulation(family, error):
    share, refused = simulation.covered(simulation.repeated(simulation.debiased, 250, family, error, 100))
    assert 0.91 < share < 0.99 and not refused


def test_intervals_cover_a_prevalence_whose_errors_often_go_unseen():
    label = pm.Validation("said", "y", within="said")
    held = simulation.one_by_one(150, simulation.screened, "Intercept", 0.05, label)["held"]
    assert held.null_count() == 0 and held.mean() > 0.93
