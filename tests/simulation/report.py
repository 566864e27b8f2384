"""The study's tables, in Markdown."""

import polars as pl

from . import estimators, worlds

CONDITIONS = {condition.name: condition for condition in worlds.LINEAR + worlds.NONLINEAR}
CONSISTENT = {estimator.name for estimator in estimators.LINEAR + estimators.NONLINEAR if estimator.consistent}
KINDS = ["sandwich", "delta", "zerovar", "fieller", "bootstrap"]


def markdown(header, rows):
    return "\n".join("| " + " | ".join(cells) + " |" for cells in [header, ["---"] * len(header), *rows])


def by_condition(results, conditions, cell):
    names = [condition.name for condition in conditions]
    default = results.filter(pl.col("condition").is_in(names), inference="sandwich")
    found = {(row["estimator"], row["condition"]): row for row in default.iter_rows(named=True)}
    calls = default["estimator"].unique(maintain_order=True)
    return markdown(["Estimator", *names], [[call, *(cell(found[call, name]) for name in names)] for call in calls])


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


def tables(results):
    return {
        "kinds": by_kind(results),
        "nonlinear": by_condition(results, worlds.NONLINEAR, with_bias),
    }
