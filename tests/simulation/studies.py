"""Each study by name, and the file that records its results."""

import polars as pl

from tests.helpers import ROOT

from . import (
    absorbed,
    accuracy,
    assumptions,
    classes,
    curves,
    debias,
    effects,
    likelihood,
    measure,
    models,
    panels,
    selection,
    shares,
    statistic,
    survey,
    two_way,
)

RESULTS = ROOT / "docs" / "results"
STUDIES = {
    "coverage": measure.results,
    "debias-coverage": debias.coverage,
    "debias-cost": debias.cost,
    "debias-precision": debias.precision,
    "debias-limits": debias.limits,
    "selection": selection.results,
    "assumptions": assumptions.results,
    "likelihood": likelihood.results,
    "accuracy": accuracy.results,
    "models": models.results,
    "survey": survey.results,
    "absorbed": absorbed.results,
    "panels": panels.results,
    "two-way": two_way.results,
    "shares": shares.results,
    "classes": classes.results,
    "statistic": statistic.results,
    "curves-bias": curves.bias,
    "curves-coverage": curves.coverage,
    "effects": effects.coverage,
    "joint-tests": effects.joint_tests,
}


def record(name, **options):
    results = pl.DataFrame(list(STUDIES[name](**options)), infer_schema_length=None)
    results.write_csv(RESULTS / f"{name}.csv", float_precision=4)


def recorded(name):
    return pl.read_csv(RESULTS / f"{name}.csv", infer_schema_length=None)
