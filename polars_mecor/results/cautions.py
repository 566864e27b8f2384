"""Word what a call warns of, as Python warnings and as the frame of `Fit.warnings()`.

A `Caution` holds a message for each fit that it concerns. Those that need the finished estimates are made here.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import polars as pl

from polars_mecor.cautions import GROUPS, Caution, warn
from polars_mecor.checks import location
from polars_mecor.checks.check import MATERIAL
from polars_mecor.errors import (
    FailedFitWarning,
    FragileEstimateWarning,
    MecorError,
    MecorWarning,
    SuspectDataWarning,
    filled,
)
from polars_mecor.frames.learn.levels import LOOK_ALIKES
from polars_mecor.frames.naming import Naming
from polars_mecor.frames.read.extremes import FAR_VALUES
from polars_mecor.methods.simex.extrapolants import SimexCurve
from polars_mecor.numerics.arrays import Array
from polars_mecor.results.tables import KeyedTables, Tables
from polars_mecor.rows.model import Factor

MOST_NAMED_FITS = 10
"""The most groups or scenarios that one warning names."""
HARMFUL_BIAS = {"linear": 0.5, "quadratic": 0.5, "rational": 3}
"""How many standard errors an extrapolant must be from the default for a warning. A polynomial's distance is bias, but
at a large effect the rational curve is one standard error away by chance."""
FitKeys: TypeAlias = Naming | KeyedTables
"""Either has the keys that tell a call's fits apart: `groups` for `by=`, and `grid` for the scenarios."""


def _describe(keys: FitKeys, scenario: int | None, group: int | None) -> str:
    """Name a group, a scenario or both by their keys, as in "site='a', variance=0.2". With no keys it is empty."""
    values = {} if keys.groups is None or group is None else keys.groups.row(group, named=True)
    values |= {} if keys.grid is None or scenario is None else keys.grid.row(scenario, named=True)
    return ", ".join(f"{name}={each!r}" if isinstance(each, str) else f"{name}={each}" for name, each in values.items())


def as_warning(caution: Caution, keys: FitKeys) -> MecorWarning:
    """Make one warning for all the fits that a caution concerns. It has the first one's words, and names them all."""
    if caution.overall is not None:
        return caution.category(caution.overall)
    n_scenarios, n_groups = caution.messages.shape
    groups, scenarios = np.nonzero(caution.concerned.T)
    by_group = keys.groups is not None and n_groups == keys.groups.height
    places = [
        (scenario if n_scenarios > 1 else None, group if by_group else None)
        for scenario, group in zip(scenarios[:MOST_NAMED_FITS].tolist(), groups.tolist(), strict=False)
    ]
    names = _some([_describe(keys, *place) for place in places], len(groups))
    messages = caution.messages[scenarios, groups]
    text = filled(messages[0], GROUPS, names and f" for {names}")
    if (messages != messages[0]).any():
        text += " These details are of the first that is named. Fit.warnings() has each one's own."
    elif len(groups) > MOST_NAMED_FITS and GROUPS in messages[0]:
        text += " Fit.warnings() lists them all."
    return caution.category(text)


def as_frame(cautions: Sequence[Caution], tables: KeyedTables) -> pl.DataFrame:
    """Make a frame with a row for each caution and each fit that it concerns, in the order of the fits."""
    shape = tables.nulled.shape
    parts = [pl.DataFrame(schema={"fit": pl.Int64, "category": pl.String, "message": pl.String})]
    for caution in cautions:
        messages = np.broadcast_to(caution.messages, shape).T.ravel()
        fits = np.flatnonzero(messages.astype(bool))
        texts = {message: filled(message, GROUPS, "") for message in set(messages[fits])}
        columns = {"fit": fits, "category": caution.category.__name__, "message": list(map(texts.get, messages[fits]))}
        parts.append(pl.DataFrame(columns, schema=parts[0].schema))
    rows = pl.concat(parts).sort("fit", maintain_order=True)
    keys = tables.frame({}, {})[rows["fit"]].get_columns() if tables.keys else []
    return pl.DataFrame([*keys, *(rows[name].alias(tables.free(name)) for name in ("category", "message"))])


def _some(names: list[str], total: int) -> str:
    """Join the first few of so many names."""
    return "; ".join(names) + (f"; and {total - len(names):,} more" if total > len(names) else "")


def add_likely_causes(error: MecorError, cautions: Sequence[Caution], keys: FitKeys) -> None:
    """Add to a fit's refusal what was dropped or looked odd, which is often its cause.

    Values far from the rest make any terms that share their rows look collinear, as may a label that is spelt in two
    ways, so those are named in its stead.
    """
    far = [each for each in cautions if each.topic.startswith((FAR_VALUES, LOOK_ALIKES))]
    if far:
        refusal = "The model could not be fitted with it." if "collinear" in str(error) else str(error)
        error.args = (" ".join([*(str(as_warning(each, keys)) for each in far), refusal]),)
    for caution in cautions:
        if caution not in far:
            error.add_note(str(as_warning(caution, keys)))


def about_solution(tables: Tables, verbs: Callable[[], Collection[str]]) -> Iterator[Caution]:
    """Give all the cautions about a solution. `verbs` gives those that could fit the same model."""
    solution = tables.solution
    if solution.failed.any():
        yield _failures(tables)
    yield from solution.cautions
    later = [*_poor_extrapolation(tables), *solution.findings.cautions(tables.model, tables.method, verbs)]
    for factor, present in zip(solution.model.layouts[0].factors, solution.levels, strict=True):
        later += _other_reference(factor, present, np.asarray(~solution.failed.all(axis=0)))
    yield from (caution.unless(solution.failed) for caution in later)


def _failures(tables: Tables) -> Caution:
    """Report the fits that failed. The warning lists a few fits under each of a few reasons."""
    failed, reasons = tables.solution.failed, tables.solution.reasons
    messages = np.full(failed.shape, None, object)
    by_reason: dict[str, list[tuple[int, int]]] = {}
    for place, reason in reasons.items():
        messages[place] = reason
        by_reason.setdefault(reason, []).append(place)
    lines = [f"{failed.sum():,} of {failed.size:,} fits failed, and their rows are null."]
    for reason, places in list(by_reason.items())[:MOST_NAMED_FITS]:
        names = [_describe(tables, *place) for place in places[:MOST_NAMED_FITS]]
        lines.append(f"{_some(names, len(places))}: {reason}")
    if len(by_reason) > MOST_NAMED_FITS or any(len(places) > MOST_NAMED_FITS for places in by_reason.values()):
        lines.append("The result's null rows show the others, and Fit.warnings() has the reason for each.")
    return Caution(FailedFitWarning, messages, "failed fits", overall="\n".join(lines))


def _other_reference(factor: Factor, present: Array, fitted: Array) -> Iterator[Caution]:
    """Warn of the groups that lack a factor's reference level. `present` marks the levels that each group has."""
    references = present.argmax(axis=1)
    usual = references[fitted].min(initial=len(factor.levels))
    if not (concerned := fitted & (references != usual)).any():
        return
    if (present[fitted].sum(axis=1) == 1).all():
        yield Caution.of(
            SuspectDataWarning,
            f"{factor.name!r} has one level in each group of by=, so its terms are null, and each intercept is that of "
            "the group's own level. The other terms stand. Leave it out of the predictors.",
            fitted,
        )
        return
    common = [level for j, level in enumerate(factor.levels) if present[fitted, j].all()]
    remedy = (
        f"Every group has {common[0]!r}: put that first, with pl.Enum or with relevel in a formula."
        if common
        else "No level is in all the groups, so merge some levels to compare them."
    )
    yield Caution.of(
        SuspectDataWarning,
        f"{factor.name!r} is never {factor.levels[usual]!r}{{groups}}, so there its terms are against the first level "
        f"present, and don't compare with those of other groups. {remedy}",
        concerned,
    )


def _poor_extrapolation(tables: Tables) -> Iterator[Caution]:
    """Warn if a SIMEX slope β is far from the default curve's β₀: |β − β₀| > max(`HARMFUL_BIAS` SE, `MATERIAL` |β₀|).

    β, β₀ and β's standard error SE have the shape (scenario, group, terms).
    """
    solution, curve = tables.solution, tables.solution.report
    if not isinstance(curve, SimexCurve) or curve.extrapolant.kind == "deattenuated":
        return
    found = next(iter(solution.coefficients.values()))
    with np.errstate(all="ignore"):
        default = np.broadcast_to(curve.default_estimate(), found.value.shape)
        gap = abs(found.value - default)
        material = (gap > MATERIAL * abs(default)) & ~tables.blank
        in_errors = np.where(material, np.nan_to_num(gap / found.std_error), 0)[..., 1:]

    def words(*place: int) -> str:
        term = (*place, 1 + in_errors[place].argmax())
        return (
            f"The {curve.extrapolant.kind} extrapolant leaves a bias in {solution.model.corrected_terms[term[2]]!r}"
            f"{{groups}}: its coefficient is {found.value[term]:.4g}, with a standard error of "
            f"{found.std_error[term]:.2g}, and the default curve gives {default[term]:.4g}. The interval doesn't allow "
            "for that. Leave extrapolant= out."
        )

    poor = in_errors.max(axis=-1) > HARMFUL_BIAS[curve.extrapolant.kind]
    yield Caution.of(FragileEstimateWarning, words, poor, topic="extrapolation")


def warn_of_shift(tables: Tables) -> None:
    """Warn that the calibrated values are all too high or too low, which the fit's straight slopes didn't mind."""
    findings = tables.solution.findings
    tests = [replace(test, warns=test.kind in location.KINDS and not test.warns) for test in findings.tests]
    for caution in replace(findings, tests=tests).cautions(tables.model, tables.method, tuple):
        warn(as_warning(caution, tables.naming))
