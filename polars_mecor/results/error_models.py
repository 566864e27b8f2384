"""Frames that describe the measurement error: its model, its matrix, diagnostics and the SIMEX curve."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from polars_mecor.errors import MecorError
from polars_mecor.inference.intervals import Estimate
from polars_mecor.methods.simex.extrapolants import SimexCurve
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import join
from polars_mecor.results import assumptions, subset
from polars_mecor.results.curve import straightness
from polars_mecor.results.tables import Tables, as_glance, check_keys
from polars_mecor.rows.model import Model

ABOVE_ANY_F = 1e12
"""Ranks a variable that has no F statistic as stronger than any that has one."""


def require_calibration(tables: Tables) -> None:
    """Refuse a fit whose method has no way to predict a true value."""
    if tables.method.true_values and not tables.subset_lines:
        raise MecorError(
            "No straight line describes the error in a category or in survival, or errors in both the outcome and a "
            "covariate, so this fit has no model from which to predict a true value. See subset() and agreement()."
        )


def _fitted_error_model(tables: Tables) -> Estimate:
    """Give the estimate of the error model's coefficients, or refuse a fit that has none."""
    estimate = tables.details.error_model
    if estimate is None:
        require_calibration(tables)
        raise MecorError(f"The method {tables.method.name!r} has no model of the error to show. Fit one that has.")
    return estimate


def error_model(tables: Tables) -> pl.DataFrame:
    """Tabulate the coefficients of each covariate's calibration, or of the outcome's error model."""
    model = tables.model
    figures = tables.figures(_fitted_error_model(tables))
    if model.error_in_outcome:
        study = model.studies[0]
        terms = ["Intercept", study.name]
        if study.arm_slot is not None:
            arm = model.terms[1]
            terms += [arm, f"{study.name}:{arm}"]
        responses = [study.substitute] * len(terms)
    else:
        # The studies' calibrations lie end to end. Each has the terms, and then any auxiliary variables.
        names, n_auxiliary = (*model.terms, *model.auxiliary), len(model.auxiliary)
        present = [*tables.present, *range(model.n_terms, len(names))]
        kept = (np.arange(len(model.studies))[:, None] * len(names) + present).ravel()
        absent = np.tile(np.pad(tables.solution.absent, [(0, 0), (0, n_auxiliary)]), len(model.studies))
        figures = {name: np.where(absent, np.nan, values)[..., kept] for name, values in figures.items()}
        terms = [names[j % len(names)] for j in kept]
        responses = [model.studies[j // len(names)].name for j in kept]
    # A coefficient that was assumed, and so has no standard error, shows only its value.
    known = figures["std_error"] == 0
    figures |= {name: np.where(known, np.nan, values) for name, values in figures.items() if name != "estimate"}
    return tables.frame({"response": responses, "term": terms}, figures)


def matrix(tables: Tables) -> pl.DataFrame:
    """Tabulate the matrix that turns true coefficients into naive ones.

    Rows are corrected terms and columns naive ones. The exposures come first, then the intercept and the rest.
    """
    model, fitted = tables.model, _fitted_error_model(tables).value
    n_prone = len(model.truth.entries) if model.truth else sum(len(study.terms) for study in model.studies)
    if model.auxiliary or n_prone > len(model.studies):
        raise MecorError(
            "With auxiliary=, an interaction or a curve, the correction is no matrix times the naive coefficients. Use "
            "error_model()."
        )
    exposures = tables.present[1:2].tolist() if model.error_in_outcome else model.prone
    order = [*exposures, *(j for j in tables.present.tolist() if j not in exposures)]
    rows = [model.corrected_terms[j] for j in order]
    columns = [model.terms[j] for j in order]
    if model.error_in_outcome:
        values = _outcome_matrix(model, fitted)
        order.append(model.n_terms)
        rows.append("1")
        columns.append("1")
    else:
        values = _calibration_matrix(model, fitted)
    return tables.wide("term", rows, columns, values[..., np.array(order)[:, None], order])


def _calibration_matrix(model: Model, calibrations: Array) -> Array:
    """Make Λ, with β* = β Λ: the identity, with each error-prone term's row replaced by its calibration.

    β* and β are the naive and the corrected coefficients, as rows. The `calibrations` lie end to end, with the shape
    (scenario, group, study × term). Λ has the shape (scenario, group, term, term).
    """
    leading = calibrations.shape[:2]
    values = np.tile(np.eye(model.n_terms), (*leading, 1, 1))
    values[:, :, model.prone] = calibrations.reshape(*leading, -1, model.n_terms)
    return values


def _outcome_matrix(model: Model, coefficients: Array) -> Array:
    """Make Θ, with (β*, 1) = (β, 1) Θ, from the coefficients of the outcome's error model.

    β* and β are the naive and the corrected coefficients, as rows. The error model is E(y* | y) = θ₀ + θ₁ y, for the
    measured outcome y* and the true one y. So β* = θ₁ β, with θ₀ added to the intercept. The `coefficients` have the
    shape (scenario, group, 2) or, under differential error, two more for how the second arm changes θ₀ and θ₁. Θ has
    the shape (scenario, group, term + 1, term + 1).
    """
    last = model.n_terms
    intercept, slope = coefficients[..., 0], coefficients[..., 1]
    values = np.eye(last + 1) * slope[..., None, None]
    values[..., last, last] = 1
    values[..., last, 0] = intercept
    if model.studies[0].arm_slot is not None:
        intercept_change, slope_change = coefficients[..., 2], coefficients[..., 3]
        values[..., 1, 1] += slope_change
        values[..., 0, 1] = slope_change
        values[..., last, 1] = intercept_change
    return values


def _diagnostics(tables: Tables) -> dict[str, Array]:
    """Give the figures that `diagnostics` and `glance` share. They broadcast to (scenario, group, variable).

    The reliability is σ²_b / (σ²_b + σ²_w), from the replicates' variances between people and within them.
    """
    diagnoses = tables.solution.diagnoses
    blank = np.full((*tables.solution.failed.shape, len(diagnoses)), np.nan)
    attenuation = tables.details.attenuation or Estimate(blank, blank, blank)

    def figure(name: str) -> Array:
        return join([getattr(diagnosis, name)[..., None] for diagnosis in diagnoses])

    unrepresentative = assumptions.chosen_for_a_reading(tables)
    between = np.where(unrepresentative, np.nan, figure("between"))
    within = np.where(unrepresentative, np.nan, figure("within"))
    # A Calibration's replicates are of another instrument, so they don't give the substitute's reliability.
    of_substitute = np.array([diagnosis.study.random for diagnosis in diagnoses])
    with np.errstate(all="ignore"):
        reliability = np.where(of_substitute, between / (between + within), np.nan)
    f_statistic, partial_r2 = figure("f_statistic"), figure("partial_r2")
    if lines := tables.subset_lines:
        with np.errstate(all="ignore"):
            f_statistic = (attenuation.value / attenuation.std_error) ** 2
        partial_r2 = lines.partial_r2
    return {
        "n_validated": figure("validated"),
        "attenuation": attenuation.value,
        "attenuation_conf_low": attenuation.low,
        "attenuation_conf_high": attenuation.high,
        "partial_r2": partial_r2,
        "f_statistic": f_statistic,
        "reliability": reliability,
        "variance_between": between,
        "variance_within": within,
    }


def diagnostics(tables: Tables) -> pl.DataFrame:
    """Tabulate each error-prone variable's strength and accuracy, and the tests of the assumptions."""
    labels = [each.label for each in tables.solution.diagnoses]
    curved = np.array([bool(each.study.bends) for each in tables.solution.diagnoses])
    shape = {"straightness_p_value": np.where(curved, straightness(tables)[..., None], np.nan)}
    return tables.frame(
        {"substitute": labels}, _diagnostics(tables) | subset.accuracy(tables) | assumptions.figures(tables) | shape
    )


def _weakest(figures: Mapping[str, Array]) -> Array:
    """Find the error-prone variable or arm with the lowest F, or else the most error. The last axis has length 1."""
    f_statistic = figures["f_statistic"]
    strength = np.where(np.isnan(f_statistic), ABOVE_ANY_F * (1 + abs(figures["attenuation"])), f_statistic)
    return np.nan_to_num(strength, nan=np.inf).argmin(axis=-1)[..., None]


def glance(tables: Tables, dropped: Array) -> pl.DataFrame:
    """Tabulate each fit's counts, and the diagnostics of its weakest error-prone variable or arm."""
    solution, options = tables.solution, tables.options
    accuracy = {name: values for name, values in subset.accuracy(tables).items() if name not in tables.keys}
    figures = _diagnostics(tables) | accuracy
    shape, weakest = figures["attenuation"].shape, _weakest(figures)
    chosen = {
        name: np.take_along_axis(np.broadcast_to(values, shape), weakest, axis=-1) for name, values in figures.items()
    }
    drawn = solution.coefficients.get("bootstrap")
    blank = np.full(1, np.nan)
    n_coefficients = (~solution.absent).sum(axis=-1) - (0 if tables.family.intercept else 1)
    if tables.family.absorbs:
        n_coefficients = tables.n_absorbed() + (~tables.naive_blank[:, 1:]).sum(axis=-1)
    counts = {
        "n_obs": solution.rows[:, None],
        "n_dropped": dropped[:, None],
        tables.free("n_events"): tables.n_events()[:, None],
        "n_clusters": blank if solution.clusters is None else solution.clusters[0][:, None],
        **chosen,
        "residual_std_error": tables.details.residual_sd[:, None],
        "df_residual": (solution.rows - n_coefficients)[:, None],
        "n_boot_failed": blank if drawn is None or drawn.draws is None else np.isnan(drawn.draws[..., :1]).sum(axis=2),
    }
    chosen_by = {"method": options.method, "family": options.family, "inference": options.inference[0]}
    frame = tables.frame({tables.free(name): [each] for name, each in chosen_by.items()}, counts)
    labels = pl.Series("substitute", [each.label for each in solution.diagnoses]).gather(weakest[..., 0].T.ravel())
    check_keys(tables.keys, [labels.name])
    estimator = pl.Series("estimator", np.repeat(assumptions.estimators(tables), tables.model.n_scenarios))
    return as_glance(frame.hstack([labels] if estimator.name in tables.keys else [labels, estimator]), tables.keys)


def simex_curve(tables: Tables) -> SimexCurve:
    """Give SIMEX's extrapolant and the estimates that it was fitted to, or refuse a fit by another method."""
    options, curve = tables.options, tables.solution.report
    if not isinstance(curve, SimexCurve):
        raise MecorError(
            f"Only SIMEX has an extrapolation curve, and this fit's method is {options.method!r}. Fit with "
            "method='simex'."
        )
    return curve


def extrapolation(tables: Tables, between: Array | None = None) -> pl.DataFrame:
    """Tabulate SIMEX's estimates and its curve, at λ = −1 and each simulated λ; or only the curve, at `between`."""
    curve = simex_curve(tables)
    lambdas = np.array([-1, *curve.extrapolant.lambdas]) if between is None else between
    with np.errstate(all="ignore"):
        fitted = curve.fitted(lambdas)
    if between is None:
        # Nothing was simulated at λ = −1.
        points = join([np.full((1, fitted.shape[-1]), np.nan), curve.estimates], axis=-2)
    else:
        points = np.full_like(fitted, np.nan)

    def by_term_and_lambda(values: Array) -> Array:
        values = np.where(tables.blank[:, None], np.nan, tables.scaled(values))[..., tables.shown].mT
        return values.reshape(*values.shape[:-2], -1)

    labels = {"term": np.repeat(tables.names(), len(lambdas)), "lambda": np.tile(lambdas, len(tables.shown))}
    return tables.frame(labels, {"estimate": by_term_and_lambda(points), "fitted": by_term_and_lambda(fitted)})
