"""The least width of a raked fit's intervals, which allows for errors that the subset happened not to show.

It comes from how far the fit would move if one validated row had had another true value. That is known for a category,
a yes or no, and a rating. A row with raked weight g and sampling weight w stands for rows of weight g − w that were not
validated. So if another value would change its influence by Δ, it would add to the variance

    d² = g (g − w) Δ².

`inference/reach.py` turns those into a floor for whatever is reported. Arrays of d have shape (terms, validated rows).
"""

from collections.abc import Iterator, Mapping

import numpy as np

from polars_mecor.inference.floor import clustering
from polars_mecor.inference.reach import Moves, Reach
from polars_mecor.methods.debias import rare_levels
from polars_mecor.methods.debias.raked_fit import Group
from polars_mecor.methods.debias.true_model import TrueModel, true_entries
from polars_mecor.methods.debias.two_phase import TwoPhase
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.unthreaded import lstsq, matmul
from polars_mecor.rows.model import ErrorProne

MOST_OTHER_LEVELS = 5
"""How many of a category's commonest levels a row is tried in."""
LEAST_ROWS_PER_CELL = 20
"""A cell with fewer validated rows than this is thin. It gets no floor of its own, which would swamp all else."""
MOST_CELLS_TRIED = 20
"""How many of the heaviest cells may have a floor of their own."""
LEAST_UNUSUAL_ROWS = 5
"""An outcome is nearly constant in some rows if fewer than this, and under a third of them, lack its usual value."""


def other_moves(phases: TwoPhase, number: int, group: Group) -> list[Moves]:
    """Give a group's moves for each variable whose errors have a known size."""
    model = phases.inputs.model
    studies = [study for study in model.studies if study.discrete and study.entry != model.time]
    constant = nearly_constant_outcome(phases, group)
    if not (studies or constant.any()):
        return []
    ample = [rows for rows in heavy_cells(phases, group).values() if rows.sum() >= LEAST_ROWS_PER_CELL]
    parts = np.array([*_parts(phases, group), *ample]).T[None]
    moves = [_study_moves(phases, number, group, study, parts) for study in studies]
    if constant.any():
        d = _outcome_moves(phases, number, group) * constant
        chance = np.full((1, 2 * len(constant)), 0.5)
        moves.append(
            Moves(
                groups=np.array([number]),
                d=np.hstack([d, -d])[None, None],
                chance=chance,
                parts=parts,
                together=np.ones(1),
            )
        )
    return moves


def heavy_cells(phases: TwoPhase, group: Group) -> dict[str, Array]:
    """Describe and mark the cells whose rows stand for the most others or, with given chances, the heavier rows."""
    selection, start, cells = phases.design.selection, group.margins.start, group.margins.cells
    if selection is None or phases.design.cell_slot is None:
        heavy = start > matmul(start, start) / start.sum() / 2
        return {"the weight is large": heavy}
    heaviest = np.argsort(-cells.sums(start**2), kind="stable")[:MOST_CELLS_TRIED]
    return {selection.cells[group.cells[cell]]: cells.number == cell for cell in heaviest}


def least_reach(phases: TwoPhase, groups: Mapping[int, Group]) -> Reach:
    """Give the floor for the intervals of some groups."""
    n_terms = phases.inputs.model.n_terms
    moves = [each for number, group in groups.items() for each in other_moves(phases, number, group)]
    return Reach(np.zeros((1, phases.inputs.totals.batch, n_terms, n_terms)), moves)


def _parts(phases: TwoPhase, group: Group) -> Iterator[Array]:
    """Mark the whole subset, and then the rows inside and outside each level."""
    yield np.ones(len(group.rows), bool)
    for inside in rare_levels.levels(phases.inputs, group.rows, group.model.x[0]):
        yield from (part for part in (inside, ~inside) if 1 < part.sum() < len(part) - 1)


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


def _study_moves(phases: TwoPhase, number: int, group: Group, study: ErrorProne, parts: Array) -> Moves:
    """Give the rows' d for each other value that they might have had."""
    inputs = phases.inputs
    others = list(_other_values(phases, number, group, study))
    d = np.hstack([_moves(phases, number, group, study, values) for values, _ in others])
    chance = np.hstack([np.broadcast_to(chance, values.shape) for values, chance in others])
    of_outcome = study.entry == inputs.model.outcome
    if not of_outcome:
        # A row with another covariate would have another outcome too, so the direction of its move is unknown.
        d, chance = np.hstack([d, -d]), np.tile(chance / 2, 2)
    return Moves(
        groups=np.array([number]),
        d=d[None, None],
        chance=chance[None],
        parts=parts,
        together=np.array([_clustering(phases, number, group, study)]),
        exhaustive=of_outcome and inputs.family.linear and len(others) == len(inputs.model.studies) == 1,
    )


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
