"""The effect of an error-prone covariate along its true values, and the test that it is straight."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from polars_mecor.analysis.spread import Spread
from polars_mecor.cautions import Caution, warn
from polars_mecor.errors import FragileEstimateWarning, MecorError, listed
from polars_mecor.inference.combinations import joint_test
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.bases import BasisFunction, evaluate
from polars_mecor.results.cautions import as_warning
from polars_mecor.results.contrast import combinations
from polars_mecor.results.tables import Tables
from polars_mecor.rows.model import ErrorProne

DEFAULT_QUANTILES = np.array([0.025, 0.5, 0.975])
"""The quantiles of the covariate at which a curve starts, has its reference, and ends, unless values are given."""
DEFAULT_N_VALUES = 51


def curve(tables: Tables, values: Any, reference: Any) -> pl.DataFrame:
    """Tabulate the corrected and the naive effect at each value, against the reference."""
    study, shape = covariate(tables), tables.model.curve
    spread = tables.details.spreads.get(study.entry)
    values, reference = _values(spread, values, reference)
    warn_beyond(tables, study, np.append(values, reference))

    corrected = _differences(tables, study, shape.true if shape else (), values, reference)
    naive = _differences(tables, study, shape.measured if shape else (), values, reference)
    figures = combinations(tables, corrected, naive, tables.options.inference[0], tables.options.exponentiate)
    # The substitute may be on another scale, and its curve then says nothing of these values.
    low, high = shape.measured_range if shape else (-np.inf, np.inf)
    unmeasured = (np.minimum(values, reference) < low) | (np.maximum(values, reference) > high)
    for name in ("naive_estimate", "naive_std_error"):
        figures[name] = np.where(unmeasured, np.nan, figures[name])
    labels = {"term": [study.name] * len(values), "value": values, "reference": np.full(len(values), reference)}
    return tables.frame(labels, figures)


def covariate(tables: Tables) -> ErrorProne:
    """Find the covariate to draw: the one with a curve, or else the only error-prone number."""
    model = tables.model
    if model.curved:
        return model.curved
    studies = model.numeric_covariates
    if len(studies) != 1:
        which = f"several: {listed(each.name for each in studies)}" if studies else "none"
        raise MecorError(
            f"A curve is of one error-prone covariate that is a number, and this model has {which}. Use contrast(), "
            "as in contrast({'x': 10}) for the effect of ten units."
        )
    (study,) = studies
    in_products = model.truth and any(study.name in each for each in model.truth.factors if len(each) > 1)
    if study.interactions or in_products:
        raise MecorError(
            f"{study.name!r} is in an interaction, so it has no one curve. Use contrast() for its slope in each level, "
            "or fit each level with by=."
        )
    return study


def _values(spread: Spread | None, values: Any, reference: Any) -> tuple[Array, float]:
    """Check the values and the reference that were given, and fill in those that were not."""
    if reference is not None and not (isinstance(reference, Real) and np.isfinite(float(reference))):
        raise MecorError(f"reference= must be one finite number, and is {reference!r}.")
    if values is not None and reference is not None:
        return _numbers(values), float(reference)
    if spread is None or not len(spread.histogram.bins):
        raise MecorError(
            "This fit doesn't know where the values lie, as it failed or read the rows only once. Give both values "
            "and reference=, or fit with inference='sandwich'."
        )
    low, median, high = spread.histogram.quantiles(DEFAULT_QUANTILES)
    reference = float(median if reference is None else reference)
    if values is not None:
        return _numbers(values), reference
    # The band narrows to a point at the reference, so that takes the place of the nearest value between the ends.
    values = np.linspace(low, high, DEFAULT_N_VALUES)
    if low < reference < high:
        values[1 + abs(values[1:-1] - reference).argmin()] = reference
    return values, reference


def _numbers(given: Any) -> Array:
    """Read one number, or any collection of them."""
    try:
        values = np.array([given] if isinstance(given, Real | str) else list(given), float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise MecorError("A curve's values must be one or more finite numbers, on the scale of the true value.")
    return values


def support(tables: Tables, study: ErrorProne) -> tuple[Array, Array]:
    """Give each group's least and greatest value that the data support, or NaN if those are not known."""
    if (spread := tables.details.spreads.get(study.entry)) is None:
        return np.full(len(tables.solution.rows), np.nan), np.full(len(tables.solution.rows), np.nan)
    rounding = 1e-9 * (abs(spread.low) + abs(spread.high))
    return spread.low - rounding, spread.high + rounding


def warn_beyond(tables: Tables, study: ErrorProne, values: Array, *, together: bool = False) -> None:
    """Warn of the groups whose data don't reach as far as some values or, if `together`, only if no group's do."""
    low, high = support(tables, study)
    if together:
        low, high = np.fmin.reduce(low, keepdims=True), np.fmax.reduce(high, keepdims=True)
    beyond = (values.min() < low) | (values.max() > high)

    def words(_: int, group: int) -> str:
        return (
            f"The data support the curve in {study.name!r} only from {low[group]:.4g} to "
            f"{high[group]:.4g}{{groups}}. Beyond that it is an extrapolation, whose error the interval doesn't "
            "hold. Keep to values within that range."
        )

    if beyond.any():
        warn(as_warning(Caution.of(FragileEstimateWarning, words, beyond, topic="beyond"), tables.naming))


def _differences(
    tables: Tables, study: ErrorProne, bends: Sequence[BasisFunction], values: Array, reference: float
) -> Array:
    """Give the weights B(x) − B(r) on the coefficients, which compare each value x with the reference r.

    B(x) is x itself, then the nonlinear columns of its spline or polynomial, which are the `bends`. Every other term
    has a weight of 0. Shape (value, term).
    """
    points = np.append(values, reference)
    columns = np.column_stack([points, *evaluate(bends, points)])
    weights = np.zeros((len(values), tables.model.n_terms))
    weights[:, study.entry : study.entry + columns.shape[1]] = columns[:-1] - columns[-1]
    return weights


def straightness(tables: Tables) -> Array:
    """Give the p-value of Wald's test that a curve is straight, or NaN if there is none. Shape (scenario, group)."""
    study, estimate = tables.model.curved, tables.solution.coefficients[tables.options.inference[0]]
    if study is None or estimate.covariance is None:
        return np.full(tables.solution.failed.shape, np.nan)
    bends = list(study.bends)
    # A bend in the tail rests on few rows, so the least degrees of freedom serve for all.
    df = np.broadcast_to(estimate.df, estimate.value.shape)[..., bends].min(axis=-1, keepdims=True)
    _, p_value = joint_test(replace(estimate, df=df), bends, tables.blank)
    return np.where(tables.blank[:, bends].any(axis=-1), np.nan, p_value)
