"""How far a raked fit would move if one validated row had had another true value.

That is known for a category, a yes or no, and a rating. `inference/unseen.py` turns it into a floor for the intervals.
A row with raked weight g and sampling weight w stands for rows of weight g − w that were not validated. So if another
value would change its influence by Δ, it would add g (g − w) Δ² to the variance.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.estimators.raking.group import Group
from polars_mecor.core.estimators.raking.phases import TwoPhase
from polars_mecor.core.estimators.raking.truth import TrueModel, true_entries
from polars_mecor.core.inference.unseen import least_covariance
from polars_mecor.core.model import ErrorProne

MOST_OTHER_LEVELS = 5
"""How many of a category's commonest levels a row is tried in."""


def least_covariances(phases: TwoPhase, groups: Mapping[int, Group]) -> Array | None:
    """Give the floor, with shape (1, group, terms, terms), or None if no study's errors have a known size."""
    model = phases.inputs.model
    studies = [study for study in model.studies if study.discrete and study.entry != model.time]
    if not studies:
        return None
    products = np.zeros((1, phases.inputs.totals.batch, model.n_terms, model.n_terms))
    fourth_powers = np.zeros(products.shape[:-1])
    for number, group in groups.items():
        for study in studies:
            squares = np.zeros((model.n_terms, len(group.rows)))
            for values, chance in _other_values(phases, number, group, study):
                moves = _moves(phases, number, group, study, values) * np.sqrt(chance)
                products[0, number] += moves @ moves.T
                squares += moves**2
            fourth_powers[0, number] += (squares**2).sum(axis=1) / _heavy_tails(phases, group, study)
    return least_covariance(products, fourth_powers)


def _heavy_tails(phases: TwoPhase, group: Group, study: ErrorProne) -> float:
    """Give the factor by which a linear model's outliers inflate Σ d⁴, beyond what normal residuals would.

    A covariate's error moves the fit in proportion to its row's residual, and a typical one is in no outlier.
    """
    if not phases.inputs.family.linear or study.entry == phases.inputs.model.outcome:
        return 1
    squares = (group.model.outcome - group.fit.value[0] @ group.model.x[0]) ** 2
    return float(np.fmax(np.mean(squares**2) / np.mean(squares) ** 2 / 3, 1))


def _other_values(
    phases: TwoPhase, number: int, group: Group, study: ErrorProne
) -> Iterator[tuple[Array, Array | float]]:
    """Give each value that the rows might have had in place of their own, with its chance among those values."""
    assert study.measures is not None
    true = group.rows.z[study.measures.first] + phases.inputs.totals.origin[number, study.measures.first]
    if len(study.levels) > 2:
        level = true.astype(np.intp)
        shares = np.bincount(level, group.weight, len(study.levels))
        tried = np.argsort(-shares, kind="stable")[:MOST_OTHER_LEVELS]
        shares = np.where(np.isin(np.arange(len(shares)), tried), shares / shares.sum() + 1e-6, 0)
        for other in tried.tolist():
            yield np.full(len(true), other), shares[other] / (shares.sum() - shares[level])
    elif study.levels or (study.step == 1 and np.isin(true.round(9), [0, 1]).all()):
        yield 1 - true.round(), 1.0
    else:
        size = _usual_error(group, study, true)
        yield from [(true + size, 0.5), (true - size, 0.5)]


def _usual_error(group: Group, study: ErrorProne, true: Array) -> float:
    """Give the size of a rating's errors when it has any, which is at least one step of its scale.

    It is √(Σ e⁴ / Σ e²), where e is what the substitute and the terms as measured leave of the true value.
    """
    assert study.step is not None
    design = group.rows.z[sorted({*range(len(group.model.absent)), study.entry})].T
    design = design / np.maximum(abs(design).max(axis=0), 1e-300)
    squares = (true - design @ np.linalg.lstsq(design, true)[0]) ** 2
    return max(float(np.sqrt(squares @ squares / max(squares.sum(), 1e-300))), study.step)


def _moves(phases: TwoPhase, number: int, group: Group, study: ErrorProne, values: Array) -> Array:
    """Give how far each row would move the coefficients if it had these true values, with shape (terms, rows)."""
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
