"""The least width of a raked fit's intervals, which allows for errors that the subset happened not to show.

It comes from how far the fit would move if one validated row had had another true value. That is known for a category,
a yes or no, and a rating. A row with raked weight g and sampling weight w stands for rows of weight g − w that were not
validated. So if another value would change its influence by Δ, it would add to the variance

    d² = g (g − w) Δ².

`inference/reach.py` turns those into a floor for whatever is reported. Arrays of d have shape (groups, terms, rows).
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from polars_mecor.inference.floor import clustering
from polars_mecor.inference.reach import Moves, Reach
from polars_mecor.methods.debias import rare_levels
from polars_mecor.methods.debias.raked_fit import Subsets
from polars_mecor.methods.debias.true_model import TrueModel, true_entries
from polars_mecor.methods.debias.two_phase import TwoPhase
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import SINGULAR, apply, combine, dot, gram
from polars_mecor.numerics.unthreaded import pseudo_inverse
from polars_mecor.rows.model import ErrorProne

MOST_OTHER_LEVELS = 5
"""How many of a category's commonest levels a row is tried in."""
LEAST_ROWS_PER_CELL = 20
"""A cell with fewer validated rows than this is thin. It gets no floor of its own, which would swamp all else."""
MOST_CELLS_TRIED = 20
"""How many of the heaviest cells may have a floor of their own."""
LEAST_UNUSUAL_ROWS = 5
"""An outcome is nearly constant in some rows if fewer than this, and under a third of them, lack its usual value."""


def least_reach(phases: TwoPhase, batches: Sequence[Subsets]) -> Reach:
    """Give the floor for the intervals of some groups."""
    n_terms = phases.inputs.model.n_terms
    moves = [each for batch in batches for each in _all_moves(phases, batch)]
    return Reach(np.zeros((1, phases.inputs.totals.batch, n_terms, n_terms)), moves)


def _all_moves(phases: TwoPhase, batch: Subsets) -> Iterator[Moves]:
    """Give the moves for each variable whose errors have a known size."""
    inputs, model = phases.inputs, phases.inputs.model
    studies = [study for study in model.studies if study.discrete and study.entry != model.time]
    constant = nearly_constant_outcome(phases, batch)
    if not (studies or constant.any()):
        return
    cells = heavy_cells(phases, batch)
    parts = np.hstack([_levels(phases, batch), cells & (cells.sum(axis=-1, keepdims=True) >= LEAST_ROWS_PER_CELL)])
    moves = partial(Moves, groups=batch.groups, parts=parts[:, parts.any(axis=(0, 2))].mT)
    for study in studies:
        others = list(_other_values(phases, batch, study))
        d = np.dstack([_moves(phases, batch, study, values) for values, _ in others])
        chance = np.hstack([np.broadcast_to(chance, values.shape) for values, chance in others])
        of_outcome = study.entry == model.outcome
        if not of_outcome:
            # A row with another covariate would have another outcome too, so the direction of its move is unknown.
            d, chance = np.dstack([d, -d]), np.tile(chance / 2, 2)
        exhaustive = of_outcome and inputs.family.linear and len(others) == len(model.studies) == 1
        yield moves(d=d[None], chance=chance, together=_clustering(phases, batch, study), exhaustive=exhaustive)
    if constant.any():
        d = _outcome_moves(phases, batch) * constant[:, None]
        yield moves(d=np.dstack([d, -d])[None], chance=np.tile(constant / 2, 2), together=np.ones(len(d)))


def heavy_cells(phases: TwoPhase, batch: Subsets) -> Array:
    """Mark the rows of the cells that stand for the most others, with shape (groups, cells, rows).

    Without `within=`, the one cell is of the rows with the larger weights.
    """
    start, cells = batch.margins.start, batch.margins.cells
    if phases.design.cell_slot is None:
        return np.asarray(start > (dot(start, start) / start.sum(axis=1) / 2)[:, None])[:, None]
    heaviest = np.argsort(-cells.sums(start**2), axis=1, kind="stable")[:, :MOST_CELLS_TRIED]
    return np.asarray((cells.number[:, None] == heaviest[..., None]) & batch.rows.real[:, None])


def _levels(phases: TwoPhase, batch: Subsets) -> Array:
    """Mark the whole subset, and then the rows inside and outside each level, with shape (groups, parts, rows)."""
    inside, real = rare_levels.levels(phases.inputs, batch.rows, batch.model.x), batch.rows.real[:, None]
    parts = np.hstack([inside, real & ~inside])
    sizes = parts.sum(axis=-1)
    proper = (sizes > 1) & (sizes < batch.rows.sizes[:, None] - 1)
    return np.hstack([real, (parts & proper[..., None])[:, proper.any(axis=0)]])


def _clustering(phases: TwoPhase, batch: Subsets, study: ErrorProne) -> Array:
    """Give how many validated rows would have an unseen error in a study together, because they share a cluster."""
    if phases.sample.cluster_group is None:
        return np.ones(len(batch.groups))
    wrong = abs(_residuals(batch, study, _true_values(phases, batch, study))) > (study.scale.step or 1) / 2
    by_group = zip(wrong, batch.rows.cluster, batch.rows.real, strict=True)
    return np.array([clustering(marked[real], cluster[real]) for marked, cluster, real in by_group])


def nearly_constant_outcome(phases: TwoPhase, batch: Subsets) -> Array:
    """Mark, by (group, row), the rows of any level in which a linear model's true outcome nearly always has one value.

    That is for an outcome that isn't a validated yes, no or rating. If it has no error, levels don't count.
    """
    model, outcome, real = phases.inputs.model, batch.model.outcome, batch.rows.real
    marked = np.zeros(outcome.shape, bool)
    of_outcome = [study for study in model.studies if study.entry == model.outcome]
    if not phases.inputs.family.linear or any(study.discrete for study in of_outcome):
        return marked
    some_agree = np.asarray((np.diff(np.sort(np.where(real, outcome, np.nan))) == 0).any(axis=1))
    if not some_agree.any():
        return marked
    for part in _levels(phases, batch).swapaxes(0, 1) if of_outcome else [real]:
        n_unusual = (part & (outcome != rare_levels.medians(outcome, part))).sum(axis=1)
        marked |= part & (some_agree & (n_unusual < np.minimum(LEAST_UNUSUAL_ROWS, part.sum(axis=1) / 3)))[:, None]
    return marked


def _outcome_moves(phases: TwoPhase, batch: Subsets) -> Array:
    """Give each row's d in a linear fit, if its outcome were unusual, as it is in some of all the rows.

        Δ = (X′GX)⁻¹ x δ,    δ = E u² / |E u|

    x holds the row's true terms, and G the raked weights. u is the outcome as measured in all rows, less its median in
    the subset, so δ is exact if the outcome has only two values.
    """
    inputs, rows, outcome, raked = phases.inputs, batch.rows, batch.model.outcome, batch.weight
    identity, total = inputs.model.identity, inputs.totals.pooled().products[batch.groups]
    median = rare_levels.medians(rows.z[inputs.model.outcome], rows.real)
    deviation = identity[inputs.model.outcome] - median * identity[0]
    means = apply(total, deviation) / total[:, :1, 0]
    mean_square = dot(deviation, means)
    size = mean_square / np.maximum(abs(means[:, 0]), np.sqrt(mean_square / rows.sizes) / 2).clip(1e-300)
    size = np.maximum(size, dot(abs(outcome - rare_levels.medians(outcome, rows.real)), rows.real) / rows.sizes)
    stands_for = np.sqrt(raked * np.maximum(raked - rows.weight, 0))
    return batch.model.per_score(batch.fit, batch.model.x) * (size[:, None] * stands_for)[:, None]


def _true_values(phases: TwoPhase, batch: Subsets, study: ErrorProne) -> Array:
    """Give a study's true values in the validated rows, in the user's units."""
    assert study.measures is not None
    return batch.rows.z[study.measures.first] + phases.inputs.totals.origin[batch.groups, study.measures.first, None]


def _other_values(phases: TwoPhase, batch: Subsets, study: ErrorProne) -> Iterator[tuple[Array, Array | float]]:
    """Give each value that the rows might have had in place of their own, with its chance among those values."""
    true = _true_values(phases, batch, study)
    if len(study.levels) > 2:
        level, group = true.astype(np.intp), np.arange(len(true))[:, None]
        weights, shares = np.zeros((2, len(true), len(study.levels)))
        np.add.at(weights, (group, level), batch.weight)
        tried = np.argsort(-weights, axis=1, kind="stable")[:, :MOST_OTHER_LEVELS]
        shares[group, tried] = weights[group, tried] / weights.sum(axis=1, keepdims=True) + 1e-6
        of_others = shares.sum(axis=1, keepdims=True) - shares[group, level]
        for other in tried.T[..., None]:
            yield np.broadcast_to(other, true.shape), shares[group, other] / of_others
    elif study.scale.kind != "rating":
        yield 1 - true.round(), 1.0
    else:
        size = _usual_error(batch, study, true)[:, None]
        yield from [(true + size, 0.5), (true - size, 0.5)]


def _residuals(batch: Subsets, study: ErrorProne, true: Array) -> Array:
    """Give what the substitute and the terms as measured leave of the true values."""
    design = (batch.rows.z[sorted({*range(batch.model.x.shape[1]), study.entry})] * batch.rows.real).swapaxes(0, 1)
    design = design / np.maximum(np.linalg.norm(design, axis=-1, keepdims=True), 1e-300)
    return true * batch.rows.real - combine(apply(pseudo_inverse(gram(design), SINGULAR), apply(design, true)), design)


def _usual_error(batch: Subsets, study: ErrorProne, true: Array) -> Array:
    """Give the usual size of a rating's errors: √(Σ e⁴ / Σ e²) of the `_residuals` e, and at least one step."""
    assert study.scale.step is not None
    squares = _residuals(batch, study, true) ** 2
    return np.maximum(np.sqrt(dot(squares, squares) / np.maximum(squares.sum(axis=1), 1e-300)), study.scale.step)


def _moves(phases: TwoPhase, batch: Subsets, study: ErrorProne, values: Array) -> Array:
    """Give each row's d = Δ √(g (g − w)) if it had these true values."""
    inputs, raked = phases.inputs, batch.weight
    # Each row is followed by its changed copy, which has almost no weight, and so leaves any risk sets as they are.
    rows = batch.rows.part(np.arange(len(raked)), np.repeat(np.arange(raked.shape[1]), 2))
    _set_true_values(phases, study, rows.z[..., 1::2], inputs.totals.origin[batch.groups].T[..., None], values)
    weight = np.dstack([raked, 1e-9 * raked]).reshape(len(raked), -1)
    influence = TrueModel(inputs, rows, batch.model.absent).influence(weight, batch.fit)[0]
    # An outcome with no variation says too little of its population even if every row is validated.
    unvalidated = raked if study.entry == inputs.model.outcome else np.maximum(raked - batch.rows.weight, 0)
    return (influence[..., 1::2] - influence[..., ::2]) * np.sqrt(raked * unvalidated)[:, None]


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
