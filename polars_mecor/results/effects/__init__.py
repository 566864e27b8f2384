"""`Fit.effects`: standardised means and risks, their differences and ratios, and average slopes.

- The estimator: `means.py` averages the fitted means if every error-prone predictor is set. Otherwise `raked.py` does
  so over the validated rows' true values, or `calibrated.py` over a model of them. `rows.py` streams the data.
- Its uncertainty: each of those three joins the coefficients' part to the rows' part, which `sums.py` gives.
- Its refusals and warnings: `question.py` for the call, and this file for a fit that can't answer it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from scipy.special import logit, stdtr

from polars_mecor.cautions import Caution, warn
from polars_mecor.errors import FailedFitWarning, MecorError, listed
from polars_mecor.families.glm import Glm
from polars_mecor.frames.source.table import Table, Variable
from polars_mecor.inference.intervals import Estimate
from polars_mecor.numerics.arrays import Array
from polars_mecor.results.cautions import warn_of_shift
from polars_mecor.results.curve import warn_beyond
from polars_mecor.results.effects.calibrated import CalibratedMeans
from polars_mecor.results.effects.means import Means
from polars_mecor.results.effects.question import Question
from polars_mecor.results.effects.raked import FEWEST_VALIDATED, RakedMeans, ScoreTotals
from polars_mecor.results.effects.rows import RowStream
from polars_mecor.results.predict import model_of_mean
from polars_mecor.results.tables import COLUMNS, FIGURES, Tables, check_keys


def effects(tables: Tables, cautions: Sequence[Caution], table: Table, at: Any, compare: Any, by: Any) -> pl.DataFrame:
    """Tabulate the effects in each group of the fit, point of its grid, and domain that has rows."""
    family, estimate = model_of_mean(tables)
    question = Question.of(tables, at, compare)
    keys = [table.resolve(column) for column in table.expand(by)]
    shown = question.settings[bool(question.compare) :] or [{}]
    schema = [(f"observed_{key.name}" if key.name in shown[0] else key.name, key.dtypes[0]) for key in keys]
    check_keys([*tables.keys, *(name for name, _ in schema), *shown[0]], COLUMNS)
    _check_averaging(tables, question, keys)
    is_set = any(study.name in shown[0] for study in tables.model.studies)
    biased = _biased(tables, question, cautions) if is_set else np.zeros(tables.solution.failed.shape, bool)
    if is_set or tables.outcome_has_error:  # A shift in values that are averaged over cancels with the intercept's.
        warn_of_shift(tables)
    if (curved := tables.model.curved) and curved.name in shown[0]:
        warn_beyond(tables, curved, np.array([each[curved.name] for each in question.settings], float))

    with np.errstate(all="ignore"):
        naive, corrected, survey = _added_up(tables, question, estimate, RowStream(tables, question, table, keys))
        found = list(dict.fromkeys(domain for _, domain in naive.sums))
        labels = pl.DataFrame(found if keys else None, schema, orient="row")
        place = {domain: j for j, domain in enumerate(found)}
        figures = np.full((len(FIGURES) + 2, *biased.shape, len(found), len(shown)), np.nan)
        n_rows = np.zeros(figures.shape[2:])
        for group, domain in sorted(naive.sums, key=lambda each: each[0]):
            n_rows[group, place[domain]] = naive.sums[group, domain].n_rows
            figures_of = partial(_figures, family, question, (group, domain), survey)
            for scenario in np.flatnonzero(~(biased | tables.solution.failed)[:, group]).tolist():
                figures[:-2, scenario, group, place[domain]] = figures_of(corrected[scenario])
            figures[-2:, :, group, place[domain]] = figures_of(naive)[:2, None]

    order = labels.with_row_index("").sort(labels.columns, nulls_last=True)[""].to_list() if keys else [0]
    columns: dict[str, Any] = {each.name: each.gather(np.repeat(order, len(shown))) for each in labels}
    columns |= {name: pl.Series([each[name] for each in shown] * len(found), strict=False) for name in shown[0]}
    columns["term"] = [question.slope or ", ".join(shown[0])] * (len(found) * len(shown))
    arrays = zip(COLUMNS[1:], [*figures, n_rows], strict=True)
    flat = {name: each[..., order, :].reshape(*each.shape[:-2], -1) for name, each in arrays}
    _explain_nulls(np.isnan(figures[0]) & (n_rows > 0), ~(biased | tables.solution.failed), question)
    return tables.frame(columns, flat).filter(pl.col("n_obs") > 0)


def _added_up(
    tables: Tables, question: Question, estimate: Estimate, blocks: RowStream
) -> tuple[Means, Sequence[Means], pl.DataFrame | None]:
    """Make the one pass. Give the naive means, each scenario's corrected ones, and any survey strata's sizes."""
    failed = tables.solution.failed
    naive = Means(tables, question, tables.solution.naive, int(failed.sum(axis=1).argmin()), naive=True)
    scores, survey = ScoreTotals(naive), []
    if question.unset and tables.model.truth:
        corrected: list[Means] = [RakedMeans(tables, question, estimate, scores)]
    else:
        kind = CalibratedMeans if question.unset else Means
        corrected = [kind(tables, question, estimate, scenario) for scenario in range(len(failed))]
    for block in blocks:
        for each in (naive, *corrected):
            each.add(block)
        if question.unset:
            scores.add(block)
        if tables.naming.sampling.survey_strata:
            survey.append(block.rows["stratum", "first key"].unique())
    if not naive.sums:
        raise MecorError("The data have no rows to average over. Give the frame that was fitted.")
    scores.require_fitted_rows()
    return naive, corrected, pl.concat(survey).unique().group_by("stratum").len("n") if survey else None


def _figures(family: Glm, question: Question, domain: Any, survey: pl.DataFrame | None, means: Means) -> Array:
    """Give a domain's `FIGURES`, with shape (6, estimates).

    The interval of a mean is made on the scale of the link, so that a risk stays between 0 and 1, and that of a ratio
    on the scale of its logarithm.
    """
    is_mean = not (question.slope or question.compare)

    def rescale(mean: Array) -> tuple[Array, Array]:
        if is_mean:
            value = family.link(mean)
            slope = 1 / family.inverse_link(value)[1]
        elif question.compare == "ratio":
            value, slope = np.log(mean), 1 / mean
        elif question.compare == "odds ratio":
            value, slope = logit(mean), 1 / (mean * (1 - mean))
        else:
            value, slope = mean, np.ones(len(mean))
        jacobian = np.diag(np.nan_to_num(slope))
        return (value[1:] - value[0], jacobian[1:] - jacobian[0]) if question.compare else (value, jacobian)

    value, error, low, high, df = means.result(domain, rescale, survey)
    error = np.where(np.isnan(value), np.nan, error)
    if is_mean:
        (value, slope), (low, _), (high, _) = map(family.inverse_link, (value, low, high))
        error = error * abs(slope)
    statistic = value / error
    if question.compare in ("ratio", "odds ratio"):
        value, low, high = np.exp([value, low, high])
    return np.array([value, error, statistic, 2 * stdtr(df, -abs(statistic)), low, high])


def _check_averaging(tables: Tables, question: Question, keys: Sequence[Variable]) -> None:
    """Refuse a method that can't give the true values' distribution, and domains in which it is not known."""
    model, naming, method = tables.model, tables.naming, tables.method
    grouped_by = {name for key in keys for name in key.expr.meta.root_names()}
    if true := grouped_by & {study.name for study in model.studies if study.measures and study.kind == "Validation"}:
        raise MecorError(f"by= uses {listed(true)}, which only the validated rows have. Set it in at= instead.")
    if method.verb == "simex" and not tables.family.linear:
        raise MecorError("simex has only an approximate intercept, and so no sound mean. Fit by regcal or mle.")
    if not question.unset or model.truth:
        return
    unset = listed(question.unset)
    if not tables.details.error_model or method.verb == "simex" or method.replicates == "mean":
        raise MecorError(
            f"This fit has no model of the true values of {unset} to average over. Set them in at= too or, for a "
            "continuous variable, fit by regcal with no method=, or by mle."
        )
    modelled = naming.recipe.sources([*(naming.entries.at(j) for j in model.layouts[0].predictors[1:]), *naming.by])
    if outside := sorted(grouped_by - modelled):
        raise MecorError(
            f"The true values of {unset} may differ with {listed(outside)}, which the calibration doesn't hold. Make "
            "that a predictor, or give it as by= in fit()."
        )


def _biased(tables: Tables, question: Question, cautions: Sequence[Caution]) -> Array:
    """Mark, by (scenario, group), the fits whose coefficients suit calibrated values, and not values that are set."""
    biased = np.zeros(tables.solution.failed.shape, bool)
    if tables.family.linear or tables.method.verb != "regcal":
        return biased
    needs_level = tables.family.ratio == "rate" and question.compare != "ratio"
    biased |= needs_level and tables.method.name != "regcal"
    for caution in cautions:
        if caution.topic == "approximation" or (caution.topic == "intercept" and needs_level):
            biased |= caution.concerned
    remedy = "debias or mle, if they take the study" if tables.method.name == "regcal" else "regcal with no method="
    words = (
        "Regression calibration is too rough here to give the mean at a true value. Ask for the average slope, or fit "
        f"by {remedy}."
    )
    if (biased | tables.solution.failed).all():
        raise MecorError(words)
    if biased.any():
        warn(FailedFitWarning(f"The effects of {biased.sum():,} of the fits are null. {words}"))
    return biased


def _explain_nulls(null: Array, fitted: Array, question: Question) -> None:
    """Say why some of the effects of sound fits are null."""
    if not null[fitted].any():
        return
    causes = ["they need a level or a term that has no estimate, so merge rare levels or filter their rows out"]
    causes += [f"a group of by= has under {FEWEST_VALIDATED} validated rows or clusters"] * bool(question.unset)
    if question.compare in ("ratio", "odds ratio"):
        causes.append("a ratio needs means above 0, and an odds ratio below 1 too, so compare by 'difference'")
    warn(FailedFitWarning(f"{null[fitted].sum():,} of the effects are null. Either {'; or '.join(causes)}."))
