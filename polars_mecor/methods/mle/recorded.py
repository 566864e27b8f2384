"""Set up the likelihood of a misclassified yes or no: its rows, where it starts, and what to say if it fails."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.contract import Correction, ErrorModel, Strength
from polars_mecor.errors import MecorError
from polars_mecor.families.glm import Glm
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity
from polars_mecor.methods.mle.accuracy import Accuracy
from polars_mecor.methods.mle.misclassified import CorrectedRows, CovariateRows, OutcomeRows, Terms
from polars_mecor.methods.mle.objective import Objective
from polars_mecor.methods.mle.outcomes import OutcomeModel
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import dot, join, whiten
from polars_mecor.rows.sample import Scan
from polars_mecor.rows.tiles import Tile

MOST_STRATA = 50
"""Each stratum has a parameter of its own in P(x | Z), so more than this are refused."""
LEAST_VARIATION = 3e-6
"""What is left of a term's variation where P(x | Z) has stopped at its limit is less than this."""


def _count_by_stratum(entry: int, batch: int, stream: Iterable[Tile]) -> dict[float, Array]:
    """Count each batch member's rows in each stratum, by the stratum's number."""
    counts: dict[float, Array] = {}
    for tile in stream:
        real = tile.real_weight > 0
        for code in np.unique(tile.z[:, entry][real]).tolist():
            tile.add_to(counts.setdefault(code, np.zeros(batch)), (real & (tile.z[:, entry] == code)).sum(axis=-1))
    return counts


def _sum_products(rows: Sequence[CovariateRows], value: Array, stream: Iterable[Tile]) -> Array:
    """Add up `CovariateRows.products`, with shape (scenario, batch, 2, terms, terms)."""
    n_terms = rows[0].terms.n_terms
    summed = np.zeros((*value.shape[:2], 2, n_terms, n_terms))
    for tile in stream:
        for scenario, row_model in enumerate(rows):
            tile.add_to(summed[scenario], row_model.products(tile, tile.for_panes(value[scenario])))
    return summed


def _undetermined(scan: Scan, rows: Sequence[CovariateRows], absent: Array, value: Array) -> Array:
    """Mark the maxima at which a term has no variation left, as when x is never yes in one level of its modifier."""
    expected, whole = np.moveaxis(scan(partial(_sum_products, rows, value)), 2, 0)
    absent = np.broadcast_to(absent, whole.shape[:-1])
    root = whiten(whole, absent)[0]
    relative = np.nan_to_num(root @ expected @ root.mT) + absent[..., None] * np.eye(absent.shape[-1])
    return np.linalg.eigvalsh(relative)[..., 0] < LEAST_VARIATION


def _check_modifiers(inputs: Inputs, terms: Terms) -> None:
    """Flag a modifier that is not a predictor too.

    P(x | Z) must hold it, or an x that is commoner at one end of it would pass for an interaction.
    """
    model = inputs.model
    absent = inputs.absent[0] | np.isin(np.arange(model.n_terms), terms.prone)
    for term, modifier in zip(terms.prone[1:], terms.modifiers[1:], strict=True):
        fit = Regression(inputs.totals, model.identity[modifier], inputs.terms, absent=absent)
        inputs.problems.flag(
            fit.sse > 1e-8 * fit.products[:, -1, -1],
            f"With AssumedAccuracy, the other variable in {model.terms[term]!r} must be a predictor too, since the "
            "chance of a true yes may differ with it. Use * for :.",
        )


def _strata(inputs: Inputs) -> tuple[Array, Array]:
    """Give the strata's numbers in order, and mark by (batch, strata) those in which each member has rows."""
    model, batch = inputs.model, inputs.totals.batch
    counts = {} if model.stratum is None else inputs.fitter.scan(partial(_count_by_stratum, model.stratum, batch))
    if len(counts) > MOST_STRATA:
        raise MecorError(
            f"strata= has {len(counts):,} strata, and AssumedAccuracy estimates how common "
            f"{model.studies[0].substitute!r} is in each, so it takes at most {MOST_STRATA}. Merge them."
        )
    strata = sorted(counts)
    return np.array(strata), np.array([counts[code] for code in strata]).reshape(len(strata), batch).T > 0


def _mixture(objective: Objective, inputs: Inputs, family: Glm, *, accuracy: Accuracy, terms: Terms) -> Objective:
    """Give an objective the rows of a mixture over a misclassified covariate, and the parameters of P(x | Z)."""
    model = inputs.model
    given = [j for j in range(model.n_terms) if j not in terms.prone]
    _check_modifiers(inputs, terms)
    strata, present = _strata(inputs)
    rows = [
        CovariateRows(
            recording=recording, terms=terms, family=family, given=given, strata=strata, stratum=model.stratum
        )
        for recording in accuracy.recordings()
    ]
    # P(x | Z) starts as the share of true yes in all rows. A member's first stratum is its reference, with no term.
    prevalence = (accuracy.share + accuracy.specificity - 1) / (accuracy.sensitivity + accuracy.specificity - 1)
    prevalence = np.clip(prevalence, 0.01, 0.99)
    absent_strata = ~present | (present.cumsum(axis=1) == 1)
    n_added = len(given) + len(strata)
    return replace(
        objective,
        rows=rows,
        start=join([objective.start, np.log(prevalence / (1 - prevalence))[..., None], np.zeros(n_added - 1)]),
        absent=join([objective.absent, objective.absent[:, given], absent_strata]),
        n_finite_last=n_added,
        undetermined=partial(_undetermined, inputs.fitter.scan, rows, objective.absent),
    )


def _corrected(objective: Objective, inputs: Inputs, family: Glm, *, accuracy: Accuracy, terms: Terms) -> Objective:
    """Give an objective the rows of a corrected score for a misclassified covariate."""
    variance = np.ones(1)
    if inputs.family.linear:
        # The outcome's variance is the determinant of the second moments of 1 and the outcome.
        entries = [0, inputs.model.outcome]
        products = inputs.totals.pooled().products[:, entries][..., entries]
        variance = np.linalg.det(products / products[:, :1, :1])
    rows = [
        CorrectedRows(recording=recording, terms=terms, family=family, variance=variance)
        for recording in accuracy.recordings()
    ]
    return replace(objective, rows=rows, corrected_score=True)


def objective(inputs: Inputs, outcome: OutcomeModel) -> Objective:
    """Check the assumed accuracy, and set up the likelihood of a misclassified outcome or covariate."""
    model, accuracy = inputs.model, Accuracy(inputs)
    accuracy.check(inputs.fitter.scan)
    if model.error_in_outcome:
        rows = [OutcomeRows(recording=recording) for recording in accuracy.recordings()]
        return replace(_without_rows(inputs, accuracy, prone=[]), rows=rows)
    study = accuracy.study
    terms = Terms(
        n_terms=model.n_terms,
        outcome=model.outcome,
        prone=[study.entry, *study.interactions],
        modifiers=[0, *study.interactions.values()],
        origin=inputs.totals.origin,
    )
    add_rows = _mixture if outcome.mixes else _corrected
    return add_rows(
        _without_rows(inputs, accuracy, terms.prone), inputs, outcome.given_truth, accuracy=accuracy, terms=terms
    )


def _without_rows(inputs: Inputs, accuracy: Accuracy, prone: list[int]) -> Objective:
    """Make what the three likelihoods share: the start at the naive fit, the answer, and the words for a failure."""
    model, study, origin = inputs.model, accuracy.study, inputs.totals.origin
    attenuation = accuracy.attenuation()
    # The likelihood measures the `prone` terms from 0, and not from their origins, which moves the intercept.
    naive = np.nan_to_num(inputs.least_squares.value if inputs.family.linear else inputs.naive.value)
    naive[:, 0] -= dot(naive[:, prone], origin[:, prone])
    centres = origin[:, : model.n_terms].copy()
    centres[:, prone] = 0

    def correction(coefficients: Quantity) -> Correction:
        accuracy.warn_if_contradicted()
        accuracy.warn_of_empty_levels()
        unknown = np.full(1, np.nan)
        return Correction(
            coefficients=inputs.uncentred(coefficients, centres),
            naive=inputs.uncorrected,
            error=ErrorModel(strengths=[Strength(study, study.substitute, attenuation, unknown, unknown)]),
        )

    def unbounded(scenario: int, member: int) -> str:
        return (
            f"The likelihood has no maximum: with this accuracy, the true {study.substitute!r} would be always yes or "
            f"always no in some rows that a coefficient rests on, which is on the boundary. "
            f"{accuracy.allowed(scenario, member)}"
        )

    return Objective(
        rows=[],
        start=np.broadcast_to(naive, (*inputs.problems.failed.shape, model.n_terms)),
        absent=np.broadcast_to(inputs.absent[0], (inputs.totals.batch, model.n_terms)),
        error_model=accuracy.chances if any(study.accuracy_counts) else None,
        unbounded=unbounded,
        correction=correction,
    )
