"""Choose the method for a `fit` that names none, from its model and from the size of its subset."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from polars_mecor.analysis.size import within_memory
from polars_mecor.errors import MecorError, ReadError
from polars_mecor.formula.parse import in_mecors_words
from polars_mecor.frames.source.table import Table
from polars_mecor.methods.debias.enough import TOO_THIN, too_small
from polars_mecor.options import Options
from polars_mecor.pipeline import (
    Call,
    FirstPass,
    Result,
    checked,
    first_pass,
    fit_model,
    learned,
    run_call,
    warned,
    with_formula_read,
)
from polars_mecor.studies import Specification


@within_memory()
def run_default(data: Any, specification: Specification, options: Options, context: Mapping[str, Any] | None) -> Result:
    """Run `fit` with no method: by `debias` if that suits the call and the subset, and else by `regcal` or `moments`.

    A formula in the words of R's mecor keeps the `options` as they are, which name mecor's default.
    """
    table = Table(data)
    specification = with_formula_read(table, specification, options, context)
    if specification.formula and in_mecors_words(specification.formula):
        return run_call(checked(None, table, specification, options))
    other = replace(options, method="moments" if specification.outcome_studies else "regcal")
    try:
        debias = checked(None, table, specification, replace(options, method="debias"))
    except MecorError:
        debias = None
    if debias is None:
        return run_call(checked(None, table, specification, other))
    try:
        calibrated = checked(None, table, specification, other)
    except MecorError:
        return run_call(debias)
    return warned(_by_the_data(debias, calibrated))


def _by_the_data(debias: Call, calibrated: Call) -> Result:
    """Fit a model that both methods take: by `debias` if its subset is sound, and else by the other."""
    fetched = learned(debias)
    read = first_pass(debias, fetched)
    if any(study.reference in debias.resolved.samples[0].levels for study in debias.resolved.studies):
        return fit_model(debias, read)  # A true value is text that proved to be a category.
    found = _debias_if_sound(debias, read)
    if isinstance(found, Result):
        return found
    # Both methods read the same columns, so the levels that were learned, and any rows that are held, serve again.
    calibrated = calibrated._replace(resolved=debias.resolved)
    try:
        result = fit_model(calibrated, first_pass(calibrated, fetched))
    except MecorError as refusal:
        try:  # A calibration needs every level in the subset, where debias can do without a rare one.
            return fit_model(debias, read)
        except MecorError:
            raise refusal from None
    result.tables.why_not_debias = found
    return result


def _debias_if_sound(call: Call, read: FirstPass) -> Result | str:
    """Give the result of `debias`, or else say why the data don't suit it."""
    small, hopeless = too_small(read.model, call.family, read.samples[0].totals)
    if small.any():
        return "the subset has too few rows for it, or too few events or rows of some level"
    try:
        result = fit_model(call, read)
    except ReadError:
        raise
    except MecorError:
        return "it could not fit the subset"
    solution = result.tables.solution
    lacks_a_term = (solution.withheld & ~solution.unbounded).any(axis=-1)
    if ((solution.failed[0] | lacks_a_term) & ~hopeless).any():
        return "it could not fit the subset"
    if any(each.topic.startswith(TOO_THIN) for each in result.cautions):
        return "too few validated rows share a stratum"
    return result
