"""Misclassification that a subset happened not to see.

If the substitute is right in every validated row of a cell, the cell adds almost nothing to the sandwich or the
bootstrap, however many rows it stands for. One wrong row would add about g (g − w) d², where d is the change that its
true level makes to its influence. The standard errors stay as they are, since the substitute may be perfect, but a
warning is due if half of such a row would matter.
"""

from collections.abc import Callable, Mapping

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import diagonal
from polars_mecor.core.estimators.raking.group import Group
from polars_mecor.core.estimators.raking.phases import Labels, TwoPhase
from polars_mecor.core.estimators.raking.truth import TrueModel, true_entries
from polars_mecor.core.estimators.raking.variance import by_row
from polars_mecor.core.model import ErrorProne
from polars_mecor.errors import FragileEstimateWarning

MATERIAL = 0.5
"""The share by which half a wrong row must raise some term's variance."""
MOST_TRIED = 200
"""About how many of a cell's rows are given another level."""


def warn_of_unseen_errors(
    phases: TwoPhase, groups: Mapping[int, Group], withheld: Array, sandwich: Callable[[], tuple[Array, Array]]
) -> None:
    model = phases.inputs.model
    for study in model.studies:
        if (labels := phases.labels(study)) is None:
            continue
        bad, words = np.zeros(len(withheld), bool), {}
        for number, group in groups.items():
            span = phases.rows.span(number)
            own = labels._replace(true=labels.true[span], measured=labels.measured[span])
            if not (cells := _faultless(phases, group, own)):
                continue
            added = _added(phases, number, group, study, own, cells) / 2
            # An intercept counts only if it is all that is estimated.
            added *= ~withheld[number] & ((np.arange(model.n_terms) > 0) | (model.n_terms == 1))
            share = np.nan_to_num(added / diagonal(by_row(phases, number, group)[0]))
            if share.max() > MATERIAL and phases.sample.cluster_group is not None:
                share = np.nan_to_num(added / diagonal(sandwich()[0][number]))
            bad[number] = share.max() > MATERIAL
            if bad[number]:
                cell, term = np.unravel_index(share.argmax(), share.shape)
                words[number] = _words(phases, group, study, own, cells[cell], model.corrected_terms[term])
        phases.inputs.problems.warn(
            FragileEstimateWarning,
            bad,
            lambda _, group, words=words: f"The intervals may be too narrow{{groups}}. {words[group]}",  # type: ignore[misc]
            topic=f"unseen {study.name}",
        )


def _chances(group: Group) -> Array:
    return group.rows.weight / group.margins.start


def _faultless(phases: TwoPhase, group: Group, labels: Labels) -> list[Array]:
    """The rows of each cell with no disagreement. A cell has one level of the substitute, and one cell of the design
    or chances within a factor of about two."""
    chance, design = _chances(group), group.margins.cells.number
    if phases.selection and phases.selection.root is not None:
        design = np.floor(np.log2(chance.max() / chance) + 1e-6).astype(np.intp)
    cell = design * len(labels.levels) + labels.measured
    wrong, partial = np.bincount(cell, labels.true != labels.measured), np.bincount(cell, chance < 1 - 1e-9)
    return [np.flatnonzero(cell == each) for each in np.flatnonzero((wrong == 0) & (partial > 0))]


def _added(phases: TwoPhase, number: int, group: Group, study: ErrorProne, labels: Labels, cells: list[Array]) -> Array:
    """Shape (cells, terms): what one wrong row would add to the variance. It takes other levels as often as rows do."""
    model, origin, rows = phases.inputs.model, phases.inputs.totals.origin[number], group.rows
    tried = [each[:: -(-len(each) // MOST_TRIED)] for each in cells]
    chosen = np.isin(np.arange(len(rows)), np.concatenate(tried))
    # Each is followed by a copy of almost no weight for every other level, so that it keeps its place in risk sets.
    source = np.repeat(np.arange(len(rows)), np.where(chosen, len(labels.levels), 1))
    step = np.arange(len(source)) - source.searchsorted(source)
    level, copies = (labels.true[source] + step) % len(labels.levels), rows.take(source)
    _relabel(phases, study, copies.z, origin, level)
    weight = group.weight[source]
    true = TrueModel(model, phases.inputs.family, copies, origin, group.model.absent)
    unit = true.influence(np.where(step > 0, 1e-9 * weight, weight), group.fit)[0]
    prevalence = np.bincount(labels.true, group.weight, len(labels.levels)) / group.weight.sum()
    share = prevalence[level] / (1 - prevalence[labels.true[source]])
    squares = (unit - unit[:, source.searchsorted(source)]) ** 2 * share * weight * (weight - copies.weight)
    by_source = np.add.reduceat(squares, np.flatnonzero(step == 0), axis=1)
    return np.array([by_source[:, each].mean(axis=1) for each in tried])


def _relabel(phases: TwoPhase, study: ErrorProne, z: Array, origin: Array, level: Array) -> None:
    """Give rows other true levels, in the outcome or in each term whose other factors are terms too."""
    model, entries = phases.inputs.model, true_entries(phases.inputs.model)
    assert model.truth is not None
    if study.entry == model.outcome:
        z[entries[model.outcome]] = level - origin[entries[model.outcome]]
        return
    terms = list(zip(entries, model.truth.factors, strict=False))
    changed = {f"{study.name}[{name}]": level == j for j, name in enumerate(study.levels)} or {study.name: level}
    values = {names[0]: z[j] + origin[j] for j, names in terms if len(names) == 1} | changed
    for j, names in terms:
        if changed.keys() & names and values.keys() >= set(names):
            z[j] = np.prod([values[name] for name in names], axis=0) - origin[j]


def _words(phases: TwoPhase, group: Group, study: ErrorProne, labels: Labels, rows: Array, term: str) -> str:
    level, chance, selection = labels.measured[rows[0]], _chances(group)[rows], phases.selection
    name = repr(labels.levels[level]) if study.levels else labels.levels[level]
    cell = f"it is {('below one half', 'one half or more')[level] if labels.rounded else name}"
    if selection and selection.root is None:
        cell += f" and {selection.cells[group.cells[group.margins.cells.number[rows[0]]]]}"
    elif selection:
        cell += f" and the chance of being validated is about {chance.mean():.1g}"
    return (
        f"{study.substitute!r} is right in all {len(rows):,} validated rows where {cell}, so the standard errors take "
        f"it to be right in the {(1 / chance).sum():,.0f} or so that they stand for. A single wrong one would double "
        f"the variance of {term!r}, or more. Validate more rows of that cell, unless it can't be wrong there."
    )
