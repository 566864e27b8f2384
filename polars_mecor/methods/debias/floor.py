"""The least width of a raked fit's intervals, which allows for errors that the subset happened not to show.

It comes from how far the fit would move if one validated row had had another true value. That is known for a category,
a yes or no, and a rating. A row with raked weight g and sampling weight w stands for rows of weight g − w that were not
validated. So if another value would change its influence by Δ, it would add to the variance

    d² = g (g − w) Δ².

A typical d is the root mean square in the whole subset or, if that is larger, in a level or cell that matters to the
coefficient. `inference/floor.py` turns that into a standard error. Arrays of d have shape (terms, validated rows).
"""

from collections.abc import Iterator, Mapping

import numpy as np

from polars_mecor.inference.floor import Floor, clustering
from polars_mecor.methods.debias import rare_levels
from polars_mecor.methods.debias.raked_fit import Group
from polars_mecor.methods.debias.true_model import TrueModel, true_entries
from polars_mecor.methods.debias.two_phase import TwoPhase
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.unthreaded import lstsq, matmul
from polars_mecor.rows.model import ErrorProne

MOST_OTHER_LEVELS = 5
"""How many of a category's commonest levels a row is tried in."""
DECISIVE_SHARE = 0.25
"""A level or cell matters to a coefficient if it holds this share of the rows' Σ d²."""
LEAST_UNUSUAL_ROWS = 5
"""An outcome is nearly constant in some rows if fewer than this, and under a third of them, lack its usual value."""


def least_covariances(phases: TwoPhase, groups: Mapping[int, Group]) -> Array:
    """Give the floor, with shape (1, group, terms, terms). It is 0 where no error has a known size."""
    model = phases.inputs.model
    studies = [study for study in model.studies if study.discrete and study.entry != model.time]
    least = np.zeros((1, phases.inputs.totals.batch, model.n_terms, model.n_terms))
    for number, group in groups.items():
        changes = [
            (_other_moves(phases, number, group, study), _clustering(phases, number, group, study)) for study in studies
        ]
        if (constant := nearly_constant_outcome(phases, group)).any():
            changes.append(([_outcome_moves(phases, number, group) * constant], 1))
        floor = Floor(model.n_terms)
        for moves, together in changes:
            products = np.sum([matmul(each, each.T) for each in moves], axis=0)
            floor.add(products, _typical(phases, group, np.sum([each**2 for each in moves], axis=0)) * together)
        least[0, number] = floor.covariance()
    return least


def _parts(phases: TwoPhase, group: Group) -> Iterator[Array]:
    """Mark the whole subset, and then the rows inside and outside each level."""
    yield np.ones(len(group.rows), bool)
    for inside in rare_levels.levels(phases.inputs, group.rows, group.model.x[0]):
        yield from (part for part in (inside, ~inside) if 1 < part.sum() < len(part) - 1)


def _typical(phases: TwoPhase, group: Group, squares: Array) -> Array:
    """Give each coefficient's typical d, with shape (terms,), from the rows' d², with shape (terms, validated rows).

    It is the largest √(mean d²) in any set of rows that holds `DECISIVE_SHARE` of Σ d². The sets are the `_parts`, the
    cells, and the rows with the larger weights.
    """
    start, cells = group.margins.start, group.margins.cells
    parts = np.array([*_parts(phases, group), start > matmul(start, start) / start.sum() / 2])
    sums = np.hstack([matmul(squares, parts.T), cells.sums(squares)])
    sizes = np.concatenate([parts.sum(axis=1), np.bincount(cells.number)])
    return np.sqrt(np.where(sums >= DECISIVE_SHARE * sums[:, :1], sums / sizes, 0).max(axis=1))


def _clustering(phases: TwoPhase, number: int, group: Group, study: ErrorProne) -> float:
    """Give how many validated rows would have an unseen error in a study together, because they share a cluster."""
    if phases.sample.cluster_group is None:
        return 1
    true = _true_values(phases, number, group, study)
    return clustering(abs(_residuals(group, study, true)) > (study.scale.step or 1) / 2, group.rows.cluster)


def nearly_constant_outcome(phases: TwoPhase, group: Group) -> Array:
    """Mark the rows of any level in which a linear model's true outcome nearly always has one value.

    That is for an outcome that isn't a validated yes, no or rating. If it has no error, levels don't count.
    """
    model, outcome = phases.inputs.model, group.model.outcome
    marked = np.zeros(len(outcome), bool)
    of_outcome = [study for study in model.studies if study.entry == model.outcome]
    if not phases.inputs.family.linear or any(study.discrete for study in of_outcome):
        return marked
    if np.count_nonzero(np.diff(np.sort(outcome))) == len(outcome) - 1:
        return marked  # No two rows agree.
    for part in _parts(phases, group) if of_outcome else [~marked]:
        if np.count_nonzero(outcome[part] != np.median(outcome[part])) < min(LEAST_UNUSUAL_ROWS, part.sum() / 3):
            marked |= part
    return marked


def _outcome_moves(phases: TwoPhase, number: int, group: Group) -> Array:
    """Give each row's d in a linear fit, if its outcome were unusual, as it is in some of all the rows.

        Δ = (X′GX)⁻¹ x δ,    δ = E u² / |E u|

    x holds the row's true terms, and G the raked weights. u is the outcome as measured in all rows, less its median in
    the subset, so δ is exact if the outcome has only two values. The shape is (terms, validated rows).
    """
    inputs, outcome, raked = phases.inputs, group.model.outcome, group.weight
    identity, total = inputs.model.identity, inputs.totals.pooled().products[number]
    deviation = identity[inputs.model.outcome] - np.median(group.rows.z[inputs.model.outcome]) * identity[0]
    mean_square, mean = deviation @ total @ deviation / total[0, 0], deviation @ total[0] / total[0, 0]
    size = mean_square / max(abs(mean), np.sqrt(mean_square / len(outcome)) / 2, 1e-300)
    size = max(size, abs(outcome - np.median(outcome)).mean())
    per_unit = group.model.uncentred((group.fit.inverse[0] @ group.model.x[0]).T) - group.model.uncentred(
        0 * group.value
    )
    return per_unit.T * size * np.sqrt(raked * np.maximum(raked - group.rows.weight, 0))


def _true_values(phases: TwoPhase, number: int, group: Group, study: ErrorProne) -> Array:
    """Give a study's true values in the validated rows, in the user's units."""
    assert study.measures is not None
    return group.rows.z[study.measures.first] + phases.inputs.totals.origin[number, study.measures.first]


def _other_moves(phases: TwoPhase, number: int, group: Group, study: ErrorProne) -> list[Array]:
    """Give the rows' d for each other value that they might have had, times the root of that value's chance."""
    others = _other_values(phases, number, group, study)
    return [_moves(phases, number, group, study, values) * np.sqrt(chance) for values, chance in others]


def _other_values(
    phases: TwoPhase, number: int, group: Group, study: ErrorProne
) -> Iterator[tuple[Array, Array | float]]:
    """Give each value that the rows might have had in place of their own, with its chance among those values."""
    true = _true_values(phases, number, group, study)
    if len(study.levels) > 2:
        level = true.astype(np.intp)
        shares = np.bincount(level, group.weight, len(study.levels))
        tried = np.argsort(-shares, kind="stable")[:MOST_OTHER_LEVELS]
        shares = np.where(np.isin(np.arange(len(shares)), tried), shares / shares.sum() + 1e-6, 0)
        for other in tried.tolist():
            yield np.full(len(true), other), shares[other] / (shares.sum() - shares[level])
    elif study.scale.kind != "rating":
        yield 1 - true.round(), 1.0
    else:
        size = _usual_error(group, study, true)
        yield from [(true + size, 0.5), (true - size, 0.5)]


def _residuals(group: Group, study: ErrorProne, true: Array) -> Array:
    """Give what the substitute and the terms as measured leave of the true values."""
    design = group.rows.z[sorted({*range(len(group.model.absent)), study.entry})].T
    design = design / np.maximum(abs(design).max(axis=0), 1e-300)
    return true - matmul(design, lstsq(design, true))


def _usual_error(group: Group, study: ErrorProne, true: Array) -> float:
    """Give the usual size of a rating's errors: √(Σ e⁴ / Σ e²) of the `_residuals` e, and at least one step."""
    assert study.scale.step is not None
    squares = _residuals(group, study, true) ** 2
    return max(float(np.sqrt(matmul(squares, squares) / max(squares.sum(), 1e-300))), study.scale.step)


def _moves(phases: TwoPhase, number: int, group: Group, study: ErrorProne, values: Array) -> Array:
    """Give each row's d = Δ √(g (g − w)) if it had these true values, with shape (terms, validated rows)."""
    inputs, raked = phases.inputs, group.weight
    origin = inputs.totals.origin[number]
    # Each row is followed by its changed copy, which has almost no weight, and so leaves any risk sets as they are.
    rows = group.rows.take(np.repeat(np.arange(len(raked)), 2))
    _set_true_values(phases, study, rows.z[:, 1::2], origin, values)
    weight = np.column_stack([raked, 1e-9 * raked]).ravel()
    influence = TrueModel(inputs.model, inputs.family, rows, origin, group.model.absent).influence(weight, group.fit)[0]
    # An outcome with no variation says too little of its population even if every row is validated.
    unvalidated = raked if study.entry == inputs.model.outcome else np.maximum(raked - group.rows.weight, 0)
    return (influence[:, 1::2] - influence[:, ::2]) * np.sqrt(raked * unvalidated)


def _set_true_values(phases: TwoPhase, study: ErrorProne, z: Array, origin: Array, values: Array) -> None:
    """Give rows other true values, in the outcome or in each term whose other factors are terms too."""
    model, entries = phases.inputs.model, true_entries(phases.inputs.model)
    assert model.truth is not None
    if study.entry == model.outcome:
        z[entries[model.outcome]] = values - origin[entries[model.outcome]]
        return
    changed = {f"{study.name}[{name}]": values == level for level, name in enumerate(study.levels)}
    changed = changed or {study.name: values}
    terms = list(zip(entries, model.truth.factors, strict=False))
    factors = {names[0]: z[entry] + origin[entry] for entry, names in terms if len(names) == 1} | changed
    for entry, names in terms:
        if changed.keys() & names and factors.keys() >= set(names):
            z[entry] = np.prod([factors[name] for name in names], axis=0) - origin[entry]
