"""Walk every cell of the table in docs/methods.md: it works, or it gives a clear error."""

from itertools import product

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm
from tests.helpers import BY_ARM, CALIBRATION, OTHERS, PEOPLE, REPLICATES, ROOT, SURVIVAL, VALIDATION

KINDS = ["sandwich", "delta", "zerovar", "fieller", "bootstrap"]
METHODS = ["standard", "validation", "efficient", "blup", "mle", "simex", "debias"]
STUDIES = {
    ("covariate", "Validation"): VALIDATION,
    ("covariate", "Replicates"): REPLICATES,
    ("covariate", "Calibration"): CALIBRATION,
    ("covariate", "External"): pm.External("s", "x", OTHERS),
    ("covariate", "AssumedModel"): pm.AssumedModel("w", {"Intercept": 0, "w": 0.7, "arm": 0}),
    ("covariate", "AssumedModel with vcov"): pm.AssumedModel(
        "w", {"Intercept": 0, "w": 0.7, "arm": 0}, vcov=0.001 * np.eye(3)
    ),
    ("covariate", "AssumedVariance"): pm.AssumedVariance("w", 0.3),
    ("covariate", "AssumedAccuracy"): pm.AssumedAccuracy(
        (pl.col("w") > 0).alias("high"), sensitivity=0.95, specificity=0.95
    ),
    ("outcome", "Validation"): pm.Validation("q", "y_ref"),
    ("outcome", "Replicates"): pm.Replicates(["y1", "y2"]),
    ("outcome", "Calibration"): pm.Calibration("q", ["y1", "y2"]),
    ("outcome", "External"): pm.External("q", "y_ref", OTHERS),
    ("outcome", "AssumedModel"): pm.AssumedModel("q", {"Intercept": 2, "q": 0.7}),
    ("outcome", "AssumedModel with vcov"): pm.AssumedModel("q", {"Intercept": 2, "q": 0.7}, vcov=0.001 * np.eye(2)),
    ("outcome", "AssumedVariance"): pm.AssumedVariance("q", 0.3),
    ("outcome", "AssumedAccuracy"): pm.AssumedAccuracy("ill", sensitivity=0.95, specificity=0.95),
    ("outcome, differential", "Validation"): pm.Validation("q", "y_ref", differential="arm"),
    ("outcome, differential", "Calibration"): pm.Calibration("q", ["y1", "y2"], differential="arm"),
    ("outcome, differential", "External"): pm.External("q", "y_ref", OTHERS, differential="arm"),
    ("outcome, differential", "AssumedModel"): pm.AssumedModel("q", BY_ARM, differential="arm"),
}
OUTCOMES = {"gaussian": "y", "binomial": "ill", "poisson": "visits", "cox": SURVIVAL}
SEEN = pl.col("x").is_not_null()
VALIDATED = {
    "gaussian": pm.Validation("q", "y_ref"),
    "binomial": pm.Validation(pl.col("y") > 1, pl.when(SEEN).then("ill").alias("true")),
    "poisson": pm.Validation("visits", pl.when(SEEN).then(pl.col("visits") + pl.col("ill")).alias("true")),
    "cox": pm.Survival("time", pm.Validation("ill", pl.when(SEEN).then("died").alias("true"))),
}


def documented():
    lines = (
        (ROOT / "docs" / "methods.md")
        .read_text(encoding="utf-8")
        .split("| Error in |")[1]
        .split("\n\n")[0]
        .splitlines()
    )
    rows = [[cell.strip().replace("`", "") for cell in line.strip("|").split("|")] for line in lines[2:]]
    return {
        (side, study, method): dict(zip(KINDS, cells, strict=True))
        for side, studies, method, *cells in rows
        for study in studies.split(", ")
    }


TABLE = documented()


def test_the_table_has_only_known_rows():
    assert TABLE and all(key[:2] in STUDIES and key[2] in METHODS for key in TABLE)


@pytest.mark.filterwarnings("ignore::polars_mecor.AssumptionWarning")
@pytest.mark.parametrize(("side", "study"), STUDIES)
@pytest.mark.parametrize("method", METHODS)
def test_every_cell(side, study, method):
    given = STUDIES[side, study]
    for kind, family in product(KINDS, OUTCOMES):
        model = (OUTCOMES[family], [given, "arm"]) if side == "covariate" else (given, "arm")
        if (side, study, method) == ("outcome", "Validation", "debias"):
            model = VALIDATED[family], "arm"
        options = {"method": method, "inference": kind, "family": family, "seed": 0}
        options |= ({"n_boot": 10} if kind == "bootstrap" else {}) | ({"n_sim": 2} if method == "simex" else {})
        cell = TABLE.get((side, study, method), {}).get(kind, "")
        if cell == "all" or (cell, family) in [("linear", "gaussian"), ("logistic", "binomial")]:
            row = pm.fit(PEOPLE, *model, **options).tidy().row(int(family != "cox"), named=True)
            assert row["conf_low"] < row["conf_high"] < row["conf_low"] + 1.5
        else:
            with pytest.raises(
                pm.MecorError, match=r"Use |use |then debias takes it|needs both|only in a linear model"
            ):
                pm.fit(PEOPLE, *model, **options)
