"""Each message names the column, the cause and the remedy."""

import sys

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from tests.helpers import BY_ARM, CALIBRATION, OTHERS, PEOPLE, REPLICATES, SURVIVAL, VALIDATION, call

row = pl.int_range(pl.len())
DIFFERENTIAL = pm.Validation("q", "y_ref", differential="arm")
MODEL = {"Intercept": 0, "w": 0.7}

IN_DATA = [
    ({"x": None}, {}, "'x' is never observed"),
    ({"x": float("nan")}, {}, "'x' is never observed"),
    (
        {"x": pl.when(pl.col("x").is_not_null().cum_sum() <= 3).then("x")},
        {},
        r"Too few rows in the validation subset.*'x'.*3, and at least 4",
    ),
    ({"y": None}, {}, "no rows left.*'y' in 400"),
    ({"z": pl.when(row == 7).then(np.inf).otherwise("z")}, {}, "'z' has infinite values"),
    ({"x": pl.when(row == 7).then(-np.inf).otherwise("x")}, {}, "'x' has infinite values"),
    ({"w3": pl.when(row == 7).then(np.inf).otherwise("w3")}, {"predictors": REPLICATES}, "'w3' has infinite values"),
    ({"z": 0.1}, {}, "'z' is constant in the data"),
    ({"z": pl.lit("a")}, {}, "'z' is constant"),
    ({"z": pl.when(pl.col("x").is_null()).then("z").otherwise(3)}, {}, "'z' is constant in the validation subset"),
    *(
        (
            {"x": pl.when(pl.col("site") != level).then("x")},
            {"predictors": [VALIDATION, "site"]},
            f"'site' is never '{level}' in the validation subset",
        )
        for level in ("east", "south")
    ),
    ({"x": pl.col("x") * 0 + 3}, {}, "'x' is constant, or collinear"),
    ({"x": pl.col("x") * 0 + 2 * pl.col("z")}, {}, "'x' is constant, or collinear"),
    (
        {"total": pl.col("z") + 2 * pl.col("arm")},
        {"predictors": [VALIDATION, "z", "v", "arm", "total"]},
        "'z', 'arm', 'total' are collinear",
    ),
    ({"w2": None, "w3": None}, {"predictors": REPLICATES}, "second replicate is never observed"),
    ({"w2": -pl.col("w"), "w3": None}, {"predictors": REPLICATES, "method": "blup"}, "vary as much within people"),
    ({"z": pl.when(row > 2).then("z")}, {"missing": "raise"}, "3 of 400 rows.*'z' in 3.*missing='drop'"),
    ({"weight": pl.col("weight") - 1}, {"weights": "weight"}, "'weight' has the value -.*can't be negative"),
    ({"weight": pl.when(row > 0).then("weight")}, {"weights": "weight"}, "weights 'weight' are missing"),
    ({"clinic": row % 2}, {"cluster": "clinic"}, "Too few clusters.*has 2"),
    (
        {"clinic": pl.when(pl.col("x").is_null()).then("clinic").otherwise(0)},
        {"cluster": "clinic"},
        "subset.*single cluster",
    ),
    ({"w_variance": -1}, {"predictors": pm.AssumedVariance("w", "w_variance")}, "'w_variance' has the value -1"),
    ({"arm": pl.col("arm") + 1}, call(DIFFERENTIAL, "arm"), "'arm' has the value 2.*two levels"),
    ({"arm": pl.col("site")}, call(DIFFERENTIAL, "arm"), "two levels.*'east', 'north', 'south'"),
    ({"y_ref": pl.when(pl.col("arm") == 0).then("y_ref")}, call(DIFFERENTIAL, "arm"), "both arms"),
    (
        {"site": pl.col("site").replace("east", "west")},
        {"predictors": [pm.External("s", "x", OTHERS), "site"]},
        "external data.*'site' is 'west'",
    ),
    ({"z": pl.col("site")}, {"predictors": [pm.External("s", "x", OTHERS), "z"]}, "'z' is text in one"),
    ({"term": pl.col("half")}, {"by": "term"}, "'term' would name two columns"),
    (
        {"Intercept": pl.col("z")},
        {"predictors": [VALIDATION, "Intercept"]},
        "'Intercept' would name more than one term",
    ),
]
IN_CALL = [
    ({"outcome": "yy"}, "no column 'yy'.*Did you mean 'y'"),
    ({"predictors": [VALIDATION, pl.col("Site").str.len_chars()]}, "no column 'Site'.*Did you mean 'site'"),
    ({"predictors": [pm.External("s", "x", OTHERS.drop("z")), "z"]}, "no column 'z' in the external data"),
    ({"predictors": [pm.External("s", "x", OTHERS), pl.col("z") - pl.col("z").mean()]}, "depends on other rows"),
    ({"predictors": [VALIDATION, 3]}, "name or a Polars expression"),
    ({"predictors": [VALIDATION, pl.col("z", "v") * 2]}, "gives 2 columns"),
    ({"predictors": [VALIDATION, "z", pl.col("z") ** 2]}, "'z' would name more than one term.*alias"),
    ({"predictors": [VALIDATION, (pl.col("s") ** 2).alias("square")]}, "'square' is made from the error-prone 's'"),
    ({"predictors": [VALIDATION, "y"]}, "'y' is both the outcome"),
    ({"predictors": None}, "no predictors"),
    ({"predictors": ["s", "z"]}, "Nothing is marked as error-prone"),
    ({"predictors": pm.Replicates(["w"])}, "2 or more columns"),
    ({"predictors": pm.Replicates(["w", "w2", "w"])}, "'w' is listed twice"),
    ({"predictors": pm.Calibration("w", ["w", "w2"])}, "both the substitute and a replicate"),
    (
        {"predictors": pm.AssumedVariance("w", 5)},
        rf"5 is impossible.*largest possible variance is {PEOPLE['w'].var():.5f}",
    ),
    ({"predictors": pm.AssumedVariance("w", -1)}, "'w' can't be negative"),
    ({"predictors": pm.AssumedVariance("w", np.nan)}, "variance of 'w' must be given as finite"),
    ({"predictors": pm.AssumedVariance("w", reliability=1.2)}, "reliability above 1"),
    ({"predictors": [pm.AssumedVariance("w", reliability=0.05), "z"]}, "reliability of 0.05 is impossible.*above 0.1"),
    ({"predictors": [pm.AssumedVariance("w", 0.6), pm.AssumedVariance("s", 0.4)]}, "together impossible"),
    (
        {"predictors": [pm.AssumedVariance("w", [0.1]), pm.AssumedVariance("v", [0.1])]},
        "Only one study can have a grid",
    ),
    ({"predictors": pm.AssumedVariance("w", 0.1, correlation={"v": 0.5})}, "other AssumedVariance"),
    (
        {"predictors": [pm.AssumedVariance("w", 0.1, correlation={"v": 2}), pm.AssumedVariance("v", 0.1)]},
        "between -1 and 1",
    ),
    ({"predictors": [pm.AssumedModel("w", MODEL | {"Z": 0}), "z"]}, "lacks 'z' and has the unknown 'Z'"),
    ({"predictors": pm.AssumedModel("w", [0, 0.7])}, "never by position"),
    ({"predictors": pm.AssumedModel("w", MODEL | {"w": 0})}, "assumed slope of 'w' is 0"),
    ({"predictors": pm.AssumedModel("w", MODEL, vcov=np.eye(3))}, "square matrix"),
    ({"predictors": pm.AssumedModel("w", MODEL, vcov=[[1, 2], [2, 1]])}, "not a covariance matrix"),
    ({"predictors": pm.AssumedModel("w", MODEL, vcov=[[-1, 0], [0, 1]])}, "not a covariance matrix"),
    ({"predictors": pm.Validation("s", "x", differential="arm")}, "differential= is for an error-prone outcome"),
    (call(pm.AssumedModel("q", BY_ARM | {"q": 0}, differential="arm"), "arm"), "slope of 'q'.*is 0"),
    (call(DIFFERENTIAL, ["arm", "z"]), "must be the only predictor"),
    (call(pm.Calibration("q", "y1"), "z"), "second replicate is never observed"),
    (call(pm.Replicates(["y1", "y2"]), "z"), "Random error in an outcome.*needs no correction"),
    (call(pm.Validation("q", "y_ref"), VALIDATION), "both the outcome and a covariate"),
    ({"predictors": REPLICATES, "method": "efficient"}, "doesn't suit Replicates.*mle"),
    ({"predictors": CALIBRATION, "method": "validation"}, r"is for Validation.*regcal\(method='efficient'\)"),
    ({"predictors": [pm.External("s", "x", OTHERS), REPLICATES], "method": "mle"}, "covariance of the true.*regcal"),
    (
        {"predictors": [REPLICATES, pm.Replicates(["v", "v2"])], "method": "simex", "extrapolant": "rational"},
        "one pole",
    ),
    ({"internal": "regcal"}, "internal= applies only"),
    ({"method": "valregcal"}, "method='valregcal' is not known.*'validation'"),
    ({"inference": "delta", "weights": "weight"}, "would ignore 'weights'. Use 'sandwich' or 'bootstrap'"),
    ({"inference": "fieller", "cluster": "clinic"}, "would ignore 'cluster'"),
    ({"inference": []}, "inference="),
    ({"family": "cox"}, "Survival"),
    ({"outcome": SURVIVAL}, "family='cox'"),
    ({"offset": "years"}, "family='poisson'"),
    ({"strata": "site", "family": "poisson"}, "family='cox'"),
    ({"exponentiate": True}, "needs family="),
    ({"alpha": 95}, "alpha=95"),
    ({"n_boot": 1.5}, "n_boot=1.5"),
    ({"seed": -1}, "seed=-1"),
    ({"lambdas": [0, 1]}, "lambdas="),
]


@pytest.mark.parametrize("lazy", [False, True], ids=["eager", "lazy"])
@pytest.mark.parametrize(("change", "arguments", "message"), IN_DATA, ids=[each[2] for each in IN_DATA])
def test_bad_data(change, arguments, message, lazy):
    frame = PEOPLE.with_columns(**change)
    with pytest.raises(pm.MecorError, match=message):
        pm.fit(frame.lazy() if lazy else frame, **call("y", [VALIDATION, "z"]) | arguments)


@pytest.mark.parametrize(("arguments", "message"), IN_CALL, ids=[each[1] for each in IN_CALL])
def test_bad_call(arguments, message):
    with pytest.raises(pm.MecorError, match=message):
        pm.fit(PEOPLE, **call("y", [VALIDATION, "z"]) | arguments)


@pytest.mark.parametrize("options", [{}, {"by": "half"}, {"cluster": "clinic"}])
@pytest.mark.parametrize("frame", [PEOPLE.clear(), PEOPLE.lazy().filter(pl.col("z") > 100)], ids=["eager", "lazy"])
def test_no_rows(frame, options):
    with pytest.raises(pm.MecorError, match="no rows in the data"):
        pm.regcal(frame, "y", [VALIDATION, "site"], **options)


@pytest.mark.parametrize(
    ("verb", "arguments", "message"),
    [
        (pm.regcal, call(pm.Validation("q", "y_ref"), "z"), "Use debias or moments"),
        (pm.moments, call("y", VALIDATION), "Use debias or regcal"),
        (pm.moments, call(pm.AssumedVariance("q", 1), "z"), "needs no correction"),
        (
            pm.mle,
            {"outcome": "y", "predictors": pm.AssumedModel("w", {"Intercept": 0, "w": 0.7})},
            "is for Replicates.*regcal",
        ),
        (pm.simex, {"outcome": "y", "predictors": CALIBRATION}, "is for Replicates or AssumedVariance"),
        (pm.regcal, call("y", REPLICATES, method="mle"), "Use the verb mle"),
        (pm.regcal, call("y", VALIDATION, inference=["delta"]), "use fit"),
    ],
)
def test_wrong_verb(verb, arguments, message):
    with pytest.raises(pm.MecorError, match=message):
        verb(PEOPLE, **arguments)


def test_assumed_variance_needs_one_assumption():
    with pytest.raises(pm.MecorError, match="exactly one"):
        pm.AssumedVariance("w", 1, reliability=0.5)


def test_data_that_are_no_frame():
    with pytest.raises(pm.MecorError, match="are a str.*scan_parquet"):
        pm.regcal("cohort.parquet", "y", VALIDATION)


def test_dropped_rows_get_one_warning_at_the_callers_line():
    frame = PEOPLE.with_columns(
        y=pl.when(row >= 5).then("y"), z=pl.when(row.is_between(3, 9)).then(np.nan).otherwise("z")
    )
    with pytest.warns(pm.DroppedRowsWarning, match="Dropped 10 of 400 rows.*'y' in 5, 'z' in 7") as caught:
        table = frame.mecor.regcal("y", [VALIDATION, "z"])
    assert [each.filename for each in caught] == [__file__]
    assert table["estimate"].to_list() == pytest.approx(
        pm.regcal(PEOPLE[10:], "y", [VALIDATION, "z"])["estimate"].to_list()
    )


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("altair", "plot", lambda: pm.fit(PEOPLE, "y", VALIDATION, method="standard").plot()),
        ("formulaic", "formula", lambda: pm.regcal(PEOPLE, "y ~ Validation(s, x)")),
        ("tqdm", "progress", lambda: pm.regcal(PEOPLE, "y", VALIDATION, progress=True)),
    ],
)
def test_a_missing_extra_names_its_install_command(module, extra, use, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "polars-mecor\[{extra}\]"'):
        use()
