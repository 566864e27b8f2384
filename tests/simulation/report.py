"""The tables of docs/evidence.md, made from the recorded results.

On the page, a table stands between `<!-- table: name -->` and `<!-- end -->`. Its name is that of a function here.
"""

import re

import polars as pl

from tests.helpers import ROOT

from . import estimators, worlds
from .cases import CASES
from .studies import recorded

PAGE = ROOT / "docs" / "evidence.md"
MARKED = re.compile(r"<!-- table: (\w+) -->\n.*?<!-- end -->", re.DOTALL)
FAMILIES = {"gaussian": "Linear", "binomial": "Logistic", "poisson": "Poisson", "cox": "Cox"}
FAMILY = pl.col("family").replace(FAMILIES)
TABLES = {}


def with_tables(page):
    """Give the page with each marked table made afresh."""
    return MARKED.sub(lambda found: f"<!-- table: {found[1]} -->\n\n{TABLES[found[1]]()}\n\n<!-- end -->", page)


def shown(function):
    TABLES[function.__name__] = function
    return function


def span(column, form="{:.1f}", **where):
    """Make a cell: the lowest and highest value of a column, among the results that `where` picks."""

    def cell(results):
        values = results.filter(True, **where)[column].drop_nulls().sort()
        ends = dict.fromkeys(form.format(value) for value in [*values[:1], *values[-1:]])
        return " to ".join(ends).replace("-", "−")

    return cell


def bias(column, **where):
    return span(column, "{:+z.1f}%", **where)


def percent(column, **where):
    return span(column, "{:.1f}%", **where)


def bracketed(first, second):
    return lambda results: first(results) and f"{first(results)} ({second(results)})"


def table(results, rows, cells, near=95):
    """Write a line for each group of results, and then the number of runs.

    `rows` maps a heading to a column or expression to group by, and `cells` maps one to a function of a group. The
    Monte Carlo error is given for a percentage of `near`.
    """
    groups = results.with_columns(**rows).group_by(*rows, maintain_order=True)
    lines = [[*rows, *cells], ["---"] * (len(rows) + len(cells))]
    lines += [[*map(str, keys), *(cell(group) for cell in cells.values())] for keys, group in groups]
    text = "\n".join("| " + " | ".join(line) + " |" for line in lines)
    if "runs" not in results.columns:
        return text
    note = f"Each scenario has {span('runs', '{:,}')(results)} runs"
    if near:
        errors = results.select(error=(near * (100 - near) / pl.col("runs")).sqrt())
        note += f", for a Monte Carlo error of {span('error')(errors)} points near {near}%"
    return f"{text}\n\n*{note}.*"


def main_study():
    """Give the main study's default intervals, with each estimator's name in parts and its bias in percent."""
    truths = {name: condition.effect for name, condition in worlds.CONDITIONS.items()}
    truths |= {case.condition: case.truth for case in CASES}
    parts = pl.col("estimator").str.extract_groups(r"^(?:(?<family>\w+): )?(?<study>[^,]+)(?:, (?<method>.+))?$")
    return (
        recorded("coverage")
        .filter(inference="sandwich")
        .with_columns(parts.struct.unnest())
        .with_columns(
            pl.col("family").fill_null("gaussian"),
            pl.col("bias", "median_bias") * 100 / pl.col("condition").replace_strict(truths),
            failed=100 * pl.col("failed") / pl.col("runs"),
        )
    )


def hard_cases(cox):
    cases = main_study().filter(pl.col("warned").is_not_null(), (pl.col("family") == "cox") == cox)
    place = {condition: place for place, condition in enumerate(cases["condition"].unique(maintain_order=True))}
    return cases.sort(pl.col("condition").replace_strict(place), maintain_order=True)


@shown
def kinds():
    consistent = [estimator.name for estimator in estimators.LINEAR if estimator.consistent]
    linear = [condition.name for condition in worlds.LINEAR]
    results = recorded("coverage").filter(pl.col("estimator").is_in(consistent), pl.col("condition").is_in(linear))
    names = "sandwich", "delta", "zerovar", "fieller", "bootstrap"
    return table(results, {"Condition": "condition"}, {name: span("coverage", inference=name) for name in names})


@shown
def linear_methods():
    names = "^(Validation, (debias|mle)|Replicates, simex.*|Differential Validation, .*)$"
    conditions = ["base", "uneven", "skewed", "full", "small, strong"]
    results = main_study().filter(pl.col("estimator").str.contains(names), pl.col("condition").is_in(conditions))
    cells = {name: bracketed(span("coverage", condition=name), bias("bias", condition=name)) for name in conditions}
    return table(results, {"Estimator": "estimator"}, cells)


@shown
def large_effects():
    results = main_study().filter(pl.col("condition").is_in([condition.name for condition in worlds.NONLINEAR]))
    results = results.with_columns(large=pl.col("condition") == "large").sort("family", maintain_order=True)
    others = "regcal, validation and blup"
    method = pl.col("method").replace(
        {"standard": "regcal, standard", "regcal": "regcal, the default", "validation": others, "blup": others}
    )
    cells = {
        "Moderate: coverage": span("coverage", large=False),
        "Moderate: bias": bias("bias", large=False),
        "Large: coverage": span("coverage", large=True),
        "Large: bias": bias("bias", large=True),
    }
    return table(results, {"Model": FAMILY, "Method": method}, cells)


@shown
def debias_coverage():
    cells = {f"{size} validated": span("coverage", validated=size) for size in (50, 100, 300)}
    return table(recorded("debias-coverage"), {"Model": FAMILY}, cells | {"Runs refused": span("failed", "{}")})


@shown
def debias_cost():
    cells = {"`debias`": span("debias", "{:.2f}"), "The subset alone": span("subset_alone", "{:.2f}")}
    return table(recorded("debias-cost"), {"Model": FAMILY}, cells, near=None)


@shown
def debias_precision():
    cells = {"Forecast ÷ real standard error": span("ratio", "{:.2f}")}
    return table(recorded("debias-precision"), {"Model": FAMILY}, cells, near=None)


@shown
def debias_limits():
    cells = {"Coverage": span("coverage"), "Warned": percent("warned"), "No interval": percent("no_interval")}
    return table(recorded("debias-limits"), {"Case": "case"}, cells)


@shown
def small_subsets():
    results = hard_cases(cox=False).filter(pl.col("condition") != "50 validated")
    study = pl.when(study="Validation").then(pl.lit("covariate")).otherwise(pl.lit("outcome"))
    rows = {"Model, and error in": FAMILY + ", " + study, "Case": "condition", "Method": "method"}
    cells = {
        "Coverage": span("coverage"),
        "Mean bias": bias("bias"),
        "Median bias": bias("median_bias"),
        "Median width": span("median_width", "{:.2f}"),
        "Warned": percent("warned"),
        "No interval": percent("failed"),
    }
    return table(results, rows, cells)


@shown
def selection():
    designs = {"`probability=`": "probability", "`within=`": "within", "Neither": "neither"}
    cells = {
        heading: bracketed(span("coverage", design=design), bias("median_bias", design=design))
        for heading, design in designs.items()
    }
    return table(recorded("selection").filter(pl.col("design") != "random"), {"Model": "model"}, cells)


@shown
def assumptions():
    departure = pl.when("assumptions_hold").then(pl.lit("None")).otherwise("setting")
    cells = {"Median bias": bias("median_bias"), "Warned": percent("warned"), "Runs": span("runs", "{}")}
    return table(recorded("assumptions"), {"Departure": departure}, cells, near=50)


@shown
def likelihood():
    scenario = (
        pl.col("scenario")
        .str.replace(r", (Replicates|AssumedVariance|Validation|Calibration|External)$", ", five studies")
        .str.replace(r".*AssumedAccuracy.*", "AssumedAccuracy, six settings")
    )
    cells = {f"Bias: {name}": span(f"{name}_bias", "{:+z.0f}%") for name in ("naive", "regcal")}
    cells |= {"Bias: mle": bias("mle_bias"), "Coverage": span("coverage"), "Warned": percent("warned")}
    return table(recorded("likelihood"), {"Scenario": scenario}, cells)


@shown
def accuracy():
    scenario = pl.col("scenario").str.replace("AssumedAccuracy of the ", "").str.replace("AssumedAccuracy", "covariate")
    cells = {
        f"{count} of each": bracketed(span("coverage", count=count), span("coverage_as_exact", "{:.0f}", count=count))
        for count in (20, 50, 200)
    }
    return table(recorded("accuracy"), {"Model, and error in": scenario}, cells | {"Refused": percent("refused")})


@shown
def models():
    cells = {"Coverage": span("coverage"), "Median bias, in the slope's units": span("median_bias", "{:+z.3f}")}
    return table(recorded("models"), {"Design": "model"}, cells)


@shown
def cox_designs():
    cells = {"`regcal`": span("coverage", method="regcal"), "`debias`": span("coverage", method="debias")}
    strata = recorded("selection").filter(design="random")
    strata = strata.with_columns(condition=pl.col("model").str.strip_prefix("Cox, "), method=pl.lit("regcal"))
    return table(pl.concat([hard_cases(cox=True), strata], how="diagonal"), {"Design": "condition"}, cells)


@shown
def survey():
    cells = {"Coverage": span("coverage"), "Standard error ÷ true one": span("std_error_ratio", "{:.2f}")}
    return table(recorded("survey"), {"Design": "design"}, cells)


@shown
def absorbed():
    return table(recorded("absorbed"), {"Call": "call"}, {"Coverage": span("coverage"), "Mean bias": bias("bias")})


@shown
def panels():
    return table(recorded("panels"), {"Design": "design"}, {"Coverage": span("coverage"), "Mean bias": bias("bias")})


@shown
def two_way():
    results = recorded("two-way")
    cells = {design: span("coverage", design=design) for design in results["design"].unique(maintain_order=True)}
    return table(results, {"Call": "call"}, cells)


@shown
def classes():
    cells = {"Worst class": span("worst"), "Best class": span("best"), "Largest bias": span("largest_bias", "{:.3f}")}
    return table(recorded("classes"), {"Design": "design"}, cells | {"Mean width": span("mean_width", "{:.3f}")})


@shown
def shares():
    cells = {"Worst class": span("worst"), "Best class": span("best"), "Mean width": span("mean_width", "{:.3f}")}
    return table(recorded("shares"), {"Design": "design"}, cells)


@shown
def statistic():
    terms = {"Mean": "mean", "Skewed mean": "skewed", "Median": "median", "Correlation": "correlation"}
    terms |= {"Median rating": "rating", "Share": "share"}
    cells = {heading: span("coverage", term=term) for heading, term in terms.items()}
    return table(recorded("statistic"), {"Subset": "design"}, cells)


@shown
def curves_bias():
    cells = {f"True {shape}": percent("distance", shape=shape) for shape in ("line", "J", "threshold")}
    rows = {"Model": FAMILY, "Exposure": "exposure", "Error": "error"}
    results = recorded("curves-bias").sort("family", descending=True, maintain_order=True)
    return table(results, rows, cells | {"Uncorrected": span("naive_distance", "{:.0f}%")})


@shown
def curves_coverage():
    cells = {
        "`regcal` covers a line": span("regcal"),
        "`regcal` covers a J": span("regcal_j"),
        "Line called bent": percent("bent"),
        "Warned": percent("warned"),
        "`debias` covers": span("debias"),
    }
    return table(recorded("curves-coverage"), {"Model": FAMILY, "Exposure": "exposure", "Error": "error"}, cells)


@shown
def effects():
    cells = {f"`{method}`": span("coverage", method=method) for method in ("debias", "regcal", "mle")}
    return table(recorded("effects"), {"Design": "design", "Model": FAMILY}, cells)


@shown
def joint_tests():
    cells = {f"`{method}` rejects": percent("rejected", method=method) for method in ("debias", "regcal")}
    return table(recorded("joint-tests"), {"Design": "design", "Model": FAMILY}, cells, near=5)
