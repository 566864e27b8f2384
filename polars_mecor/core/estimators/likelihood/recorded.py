"""Set up the likelihood of a misclassified yes or no: its rows, where it starts, and what to say if it fails."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import dot, join, whiten
from polars_mecor.core.estimators.likelihood.accuracy import Accuracy
from polars_mecor.core.estimators.likelihood.misclassified import CorrectedRows, CovariateRows, OutcomeRows, Terms
from polars_mecor.core.estimators.likelihood.objective import Objective
from polars_mecor.core.estimators.likelihood.outcomes import OutcomeModel
from polars_mecor.core.families.glm import Glm
from polars_mecor.core.scan.tiles import Tile
from polars_mecor.core.stages.components import Regression
from polars_mecor.core.stages.correction import Correction, Strength
from polars_mecor.core.stages.inputs import Inputs
from polars_mecor.core.stages.quantities import Component, Quantity
from polars_mecor.errors import MecorError

MOST_STRATA = 50
LEAST_VARIATION = 3e-6
"""What is left of a term's variation where P(x | Z) has stopped at its limit is less than this."""


def _strata(entry: int, batch: int, stream: Iterable[Tile]) -> dict[float, Array]:
    """For each stratum's number, which batch members have it."""
    found: dict[float, Array] = {}
    for tile in stream:
        real = tile.real_weight > 0
        for code in np.unique(tile.z[:, entry][real]).tolist():
            tile.add_to(found.setdefault(code, np.zeros(batch)), (real & (tile.z[:, entry] == code)).sum(axis=-1))
    return found


def _products(rows: Sequence[CovariateRows], value: Array, stream: Iterable[Tile]) -> Array:
    k = rows[0].terms.outcome
    summed = np.zeros((*value.shape[:2], 2, k, k))
    for tile in stream:
        for scenario, own in enumerate(rows):
            tile.add_to(summed[scenario], own.products(tile, tile.own(value[scenario])))
    return summed


def _check_modifiers(inputs: Inputs, terms: Terms) -> None:
    """P(x | Z) must hold each modifier, or an x that is commoner at one end of it would pass for an interaction."""
    model = inputs.model
    absent = inputs.absent[0] | np.isin(np.arange(model.n_terms), terms.own)
    for term, modifier in zip(terms.own[1:], terms.modifiers[1:], strict=True):
        fit = Regression(inputs.totals, model.identity[modifier], inputs.terms, absent=absent)
        inputs.problems.flag(
            fit.sse > 1e-8 * fit.products[:, -1, -1],
            f"With AssumedAccuracy, the other variable in {model.terms[term]!r} must be a predictor too, since the "
            "chance of a true yes may differ with it. Use * for :.",
        )


def _mixture(objective: Objective, inputs: Inputs, family: Glm, *, accuracy: Accuracy, terms: Terms) -> Objective:
    """With the rows, and the further parameters, of a covariate that has a model of its own."""
    model, batch, scan = inputs.model, len(objective.absent), inputs.fitter.scan
    given = [j for j in range(model.n_terms) if j not in terms.own]
    _check_modifiers(inputs, terms)
    strata = {} if model.stratum is None else dict(sorted(scan(partial(_strata, model.stratum, batch)).items()))
    if len(strata) > MOST_STRATA:
        raise MecorError(
            f"strata= has {len(strata):,} strata, and AssumedAccuracy estimates how common "
            f"{accuracy.study.substitute!r} is in each, so it takes at most {MOST_STRATA}. Merge them."
        )
    held = np.array(list(strata.values())).reshape(len(strata), batch).T > 0
    rows = [
        CovariateRows(
            recording=each,
            terms=terms,
            family=family,
            given=given,
            strata=np.array(list(strata)),
            stratum=model.stratum,
        )
        for each in accuracy.recordings()
    ]

    def undetermined(value: Array) -> Array:
        """As when x is never yes in one level of its modifier."""
        expected, parts = np.moveaxis(scan(partial(_products, rows, value)), 2, 0)
        absent = np.broadcast_to(objective.absent, parts.shape[:-1])
        root = whiten(parts, absent)[0]
        relative = np.nan_to_num(root @ expected @ root.mT) + absent[..., None] * np.eye(model.n_terms)
        return np.linalg.eigvalsh(relative)[..., 0] < LEAST_VARIATION

    true = (accuracy.share + accuracy.specificity - 1) / (accuracy.sensitivity + accuracy.specificity - 1)
    true, size = np.clip(true, 0.01, 0.99), len(given) + len(strata)
    return replace(
        objective,
        rows=rows,
        start=join([objective.start, np.log(true / (1 - true))[..., None], np.zeros(size - 1)]),
        absent=join([objective.absent, objective.absent[:, given], ~held | (held.cumsum(axis=1) == 1)]),
        restrained=size,
        undetermined=undetermined,
    )


def objective(inputs: Inputs, outcome: OutcomeModel) -> Objective:
    model, shape, accuracy = inputs.model, inputs.problems.failed.shape, Accuracy(inputs)
    family = inputs.family
    accuracy.check(inputs.fitter.scan)
    study, origin, attenuation = accuracy.study, inputs.totals.origin, accuracy.attenuation()
    own = [] if model.error_in_outcome else [study.entry, *study.interactions]
    naive = np.nan_to_num(inputs.least_squares.value if family.linear else inputs.naive.value)
    naive[:, 0] -= dot(naive[:, own], origin[:, own])
    centres = origin[:, : model.n_terms].copy()
    centres[:, own] = 0

    def correction(coefficients: Quantity, fit: Component) -> Correction:
        accuracy.warn_if_contradicted()
        accuracy.warn_of_empty_levels()
        unknown = np.full(1, np.nan)
        return Correction(
            coefficients=inputs.uncentred(coefficients, centres),
            outcome_fit=fit,
            strengths=[Strength(study, study.substitute, attenuation, unknown, unknown)],
        )

    def unbounded(scenario: int, member: int) -> str:
        return (
            f"The likelihood has no maximum: with this accuracy, the true {study.substitute!r} would be always yes or "
            f"always no in some rows that a coefficient rests on, which is on the boundary. "
            f"{accuracy.allowed(scenario, member)}"
        )

    found = Objective(
        rows=[OutcomeRows(recording=each) for each in accuracy.recordings()],
        start=np.broadcast_to(naive, (*shape, model.n_terms)),
        absent=np.broadcast_to(inputs.absent[0], (shape[1], model.n_terms)),
        unbounded=unbounded,
        correction=correction,
    )
    if model.error_in_outcome:
        return found
    terms = Terms(outcome=model.outcome, own=own, modifiers=[0, *study.interactions.values()], origin=origin)
    if outcome.mixes:
        return _mixture(found, inputs, outcome.given_truth, accuracy=accuracy, terms=terms)
    products = inputs.totals.pooled().products[:, [0, model.outcome]][..., [0, model.outcome]]
    variance = np.linalg.det(products / products[:, :1, :1]) if family.linear else np.ones(1)
    rows = [
        CorrectedRows(recording=each, terms=terms, family=outcome.given_truth, variance=variance)
        for each in accuracy.recordings()
    ]
    return replace(found, rows=rows, corrected=True)
