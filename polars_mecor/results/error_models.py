"""Frames that describe the measurement error: its model, its matrix, diagnostics and the SIMEX curve."""

import numpy as np
import polars as pl

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.extrapolation import Extrapolant
from polars_mecor.core.algebra.linalg import join
from polars_mecor.core.inference.intervals import Estimate
from polars_mecor.core.solution import Details
from polars_mecor.errors import MecorError
from polars_mecor.results import assumptions, subset
from polars_mecor.results.tables import Tables


def details(tables: Tables) -> Details:
    assert tables.solution.details is not None
    return tables.solution.details


def require_calibration(tables: Tables) -> None:
    if tables.method.true_values:
        raise MecorError(
            f"The method {tables.method.name!r} reweights the validated rows, and has no model of the error from which "
            "to predict a true value. See subset() and agreement(), or fit regcal or moments, which have one."
        )


def _modelled(estimate: Estimate | None, tables: Tables) -> Estimate:
    if estimate is None:
        require_calibration(tables)
        raise MecorError(f"The method {tables.method.name!r} has no model of the error to show. Fit one that has.")
    return estimate


def error_model(tables: Tables) -> pl.DataFrame:
    model, figures = tables.model, tables.figures(_modelled(details(tables).error_model, tables))
    if model.error_in_outcome:
        study = model.studies[0]
        terms = ["Intercept", study.name]
        terms += [] if study.arm_slot is None else [model.terms[1], f"{study.name}:{model.terms[1]}"]
        responses = [study.substitute] * len(terms)
    else:
        # A calibration has the terms, and then any auxiliary variables.
        names, present = (
            (*model.terms, *model.auxiliary),
            [*tables.present, *model.outcome + np.arange(len(model.auxiliary))],
        )
        kept = (np.arange(len(model.studies))[:, None] * len(names) + present).ravel()
        absent = np.tile(np.pad(tables.solution.absent, [(0, 0), (0, len(model.auxiliary))]), len(model.studies))
        figures = {name: np.where(absent, np.nan, values)[..., kept] for name, values in figures.items()}
        terms = [names[j % len(names)] for j in kept]
        responses = [model.studies[j // len(names)].name for j in kept]
    known = figures["std_error"] == 0
    figures |= {name: np.where(known, np.nan, figures[name]) for name in list(figures)[1:]}
    return tables.frame({"response": responses, "term": terms}, figures)


def matrix(tables: Tables) -> pl.DataFrame:
    """Rows are corrected terms and columns naive ones. The exposures come first, then the intercept and the rest."""
    model, fitted = tables.model, _modelled(details(tables).error_model, tables).value
    if model.auxiliary or any(study.interactions for study in model.studies):
        raise MecorError(
            "With auxiliary= or an interaction, the correction is no matrix times the naive coefficients. Use "
            "error_model()."
        )
    k, shape = model.outcome, fitted.shape[:2]
    lead = tables.present[1:2].tolist() if model.error_in_outcome else model.prone
    order = [*lead, *(j for j in tables.present.tolist() if j not in lead)]
    rows, columns = ([names[j] for j in order] for names in (model.corrected_terms, model.terms))
    if not model.error_in_outcome:
        whole = np.tile(np.eye(k), (*shape, 1, 1))
        whole[:, :, model.prone] = fitted.reshape(*shape, -1, k)
    else:
        whole = np.eye(k + 1) * fitted[..., 1, None, None]
        whole[..., k, k], whole[..., k, 0] = 1, fitted[..., 0]
        if model.studies[0].arm_slot is not None:
            whole[..., 1, 1] += fitted[..., 3]
            whole[..., 0, 1], whole[..., k, 1] = fitted[..., 3], fitted[..., 2]
        order, rows, columns = [*order, k], [*rows, "1"], [*columns, "1"]
    return tables.wide("term", rows, columns, whole[..., np.array(order)[:, None], order])


def _diagnostics(tables: Tables) -> dict[str, Array]:
    """With a last axis of error-prone variables."""
    found = tables.solution.diagnoses
    blank = np.full((*tables.solution.failed.shape, len(found)), np.nan)
    attenuation = details(tables).attenuation or Estimate(blank, blank, blank)

    def each(name: str) -> Array:
        return join([getattr(diagnosis, name)[..., None] for diagnosis in found])

    between, within = (
        np.where(assumptions.chosen_for_a_reading(tables), np.nan, each(name)) for name in ("between", "within")
    )
    own = np.array([each.study.random for each in found])  # A Calibration's replicates are of another instrument.
    with np.errstate(all="ignore"):
        reliability = np.where(own, between / (between + within), np.nan)
    return {
        "n_validated": each("validated"),
        "attenuation": attenuation.value,
        "attenuation_conf_low": attenuation.low,
        "attenuation_conf_high": attenuation.high,
        "partial_r2": each("partial_r2"),
        "f_statistic": each("f_statistic"),
        "reliability": reliability,
        "variance_between": between,
        "variance_within": within,
    }


def diagnostics(tables: Tables) -> pl.DataFrame:
    labels = [each.label for each in tables.solution.diagnoses]
    return tables.frame(
        {"substitute": labels}, _diagnostics(tables) | subset.accuracy(tables) | assumptions.figures(tables)
    )


def glance(tables: Tables, dropped: Array) -> pl.DataFrame:
    """Of several error-prone variables or arms, it describes the one with the lowest F, or else the most error."""
    solution, options, figures = tables.solution, tables.options, _diagnostics(tables)
    shape = figures["attenuation"].shape
    strength = np.where(
        np.isnan(figures["f_statistic"]), 1e12 * (1 + abs(figures["attenuation"])), figures["f_statistic"]
    )
    weakest = np.nan_to_num(strength, nan=np.inf).argmin(axis=-1)[..., None]
    chosen = {
        name: np.take_along_axis(np.broadcast_to(values, shape), weakest, axis=-1) for name, values in figures.items()
    }
    drawn = solution.coefficients.get("bootstrap")
    blank = np.full(1, np.nan)
    counts = {
        "n_obs": solution.rows[:, None],
        "n_dropped": dropped[:, None],
        "n_clusters": blank if solution.clusters is None else solution.clusters[0][:, None],
        **chosen,
        "residual_std_error": details(tables).residual_sd[:, None],
        "df_residual": (solution.rows - (~solution.absent).sum(axis=-1) + (not tables.family.intercept))[:, None],
        "n_boot_failed": blank if drawn is None or drawn.draws is None else np.isnan(drawn.draws[..., :1]).sum(axis=2),
    }
    frame = tables.frame(
        {"method": [options.method], "family": [options.family], "inference": [options.inference[0]]}, counts
    )
    labels = pl.Series("substitute", [each.label for each in solution.diagnoses]).gather(weakest[..., 0].T.ravel())
    frame = frame.with_columns(pl.col("df_residual").cast(pl.Int64))
    return frame.insert_column(frame.get_column_index("n_validated"), labels)


def extrapolant(tables: Tables) -> tuple[Extrapolant, Array]:
    """The curve that was fitted, and the estimates that it was fitted to."""
    options, curve = tables.options, tables.solution.curve
    if curve is None:
        raise MecorError(
            f"Only SIMEX has an extrapolation curve, and this fit's method is {options.method!r}. Fit with "
            "method='simex'."
        )
    return curve.extrapolant, curve.estimates


def extrapolation(tables: Tables, between: Array | None = None) -> pl.DataFrame:
    """At λ = −1 and at each simulated λ, or else at other points."""
    fitted, curve = extrapolant(tables)
    to = np.array([-1, *fitted.lambdas]) if between is None else between
    with np.errstate(all="ignore"):
        line = fitted(curve, to)
    points = (
        join([np.full((1, curve.shape[-1]), np.nan), curve], axis=-2) if between is None else np.full_like(line, np.nan)
    )

    def flat(values: Array) -> Array:
        values = np.where(tables.blank[:, None], np.nan, tables.scaled(values))[..., tables.shown].mT
        return values.reshape(*values.shape[:-2], -1)

    labels = {"term": np.repeat(tables.names(), len(to)), "lambda": np.tile(to, len(tables.shown))}
    return tables.frame(labels, {"estimate": flat(points), "fitted": flat(line)})
