"""The study's tables, in Markdown."""

import polars as pl

from tests.helpers import ROOT

from . import estimators, worlds
from .cases import CASES
from .worlds import CONDITIONS

RESULTS = ROOT / "docs" / "results" / "coverage.csv"
CONSISTENT = {estimator.name for estimator in estimators.LINEAR + estimators.NONLINEAR if estimator.consistent}
KINDS = ["sandwich", "delta", "zerovar", "fieller", "bootstrap"]
METHODS = ["standard", "debias", "mle"]


def recorded():
    return pl.read_csv(RESULTS, schema_overrides={"warned": pl.Float64})


def markdown(header, rows):
    return "\n".join("| " + " | ".join(cells) + " |" for cells in [header, ["---"] * len(header), *rows])


def by_condition(results, calls, conditions, cell):
    names = [condition.name for condition in conditions]
    default = results.filter(pl.col("condition").is_in(names), inference="sandwich")
    found = {(row["estimator"], row["condition"]): row for row in default.iter_rows(named=True)}
    rows = [[call.name, *(cell(found[call.name, name]) for name in names)] for call in calls]
    return markdown(["Estimator", *names], rows)


def with_bias(row):
    return f"{row['coverage']:.1f} ({100 * row['bias'] / CONDITIONS[row['condition']].effect:+.1f}%)"


def extremes(values):
    ordered = [f"{value:.1f}" for value in sorted(values)]
    return f"{ordered[0]} to {ordered[-1]}" if len(ordered) > 1 else "".join(ordered)


def by_kind(results):
    """The range over the linear estimators that are consistent."""
    rows = []
    for condition in worlds.LINEAR:
        own = results.filter(pl.col("estimator").is_in(CONSISTENT), condition=condition.name)
        values = (own.filter(inference=kind)["coverage"] for kind in KINDS)
        rows.append([condition.name, *map(extremes, values)])
    return markdown(["Condition", *KINDS], rows)


def with_warnings(row):
    if row is None:
        return ""
    return f"{row['coverage']:.1f}" + ("" if row["warned"] is None else f" ({row['warned']:.1f})")


def by_method(results):
    """`debias` and the general `mle` beside the standard method, and the hard cases."""
    default = results.filter(inference="sandwich")
    found = {(row["estimator"], row["condition"]): row for row in default.iter_rows(named=True)}
    settings = [(estimator.name.rpartition(", ")[0], condition.name) for estimator, condition in estimators.SELECTED]
    settings += [(case.label, case.condition) for case in CASES]
    rows = [
        [label, condition, *(with_warnings(found.get((f"{label}, {method}", condition))) for method in METHODS)]
        for label, condition in dict.fromkeys(settings)
    ]
    return markdown(["Study", "Condition", *METHODS], rows)


def tables(results):
    return {
        "kinds": by_kind(results),
        "methods": by_method(results),
        "nonlinear": by_condition(results, estimators.NONLINEAR, worlds.NONLINEAR, with_bias),
    }
