"""Calibration on each person's mean of all replicates (Carroll, Ruppert, Stefanski and Crainiceanu 2006, 4.4.2).

For a person with k replicates, whose mean is W̄, the best linear prediction of the true value is

    m(Z) + V (V + Σuu / k)⁻¹ (W̄ − m(Z)),    m(Z) = μ + Σxz Σzz⁻¹ (Z − Z̄),    V = Σxx − Σxz Σzz⁻¹ Σzx,

with Σxz = Σ k (W̄ − μ)(Z − Z̄)' / ν and ν = Σ k − Σ k² / Σ k. So m(Z) − μ is (n − 1) / ν times the fit of k (W̄ − μ)
on Z.

Those take Σxz as known. With many terms, m(Z) fits some of each person's own W̄, and V would be too small. Then m(Z) is
the least-squares fit of W̄, and V is its residual covariance less the error that is left in that: see `leverage.py`.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from polars_mecor.calibration.leverage import has_many_terms
from polars_mecor.calibration.random_error import STAGE, RandomError
from polars_mecor.calibration.refit import refit
from polars_mecor.calibration.replicates import Replicated, implied_calibrations
from polars_mecor.contract import Correction, Job, Method
from polars_mecor.errors import listed
from polars_mecor.fitting.components import Average, Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, Values, evaluate
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import solve, stack, whiten
from polars_mecor.rows.model import Pattern


def estimate(inputs: Inputs, job: Job) -> Correction:
    """Fit the outcome on each person's best linear prediction of the true values."""
    model = inputs.model
    inputs.check_model()
    error = RandomError(inputs, model.studies)
    true = Replicated(inputs, error, within_strata=True)
    mean, covariance = (_by_least_squares if has_many_terms(model) else _by_moments)(inputs, true)
    # What centring within strata took from each variable, which its best guess gets back.
    measured = model.identity[model.prone]
    centred = inputs.totals.layout.centred(measured)

    def predictor(at: Values) -> Callable[[Array, Array], Array]:
        """Give the prediction as a function of the person means, and of the share of Σuu that they hold."""
        prior, between, within = mean(at), covariance(at), error.covariance(at)
        return lambda means, share: prior + solve(between + within * share, between).mT @ (means - prior)

    def guesses(at: Values) -> Callable[[Pattern], Array]:
        predict = predictor(at)
        return lambda pattern: predict(true.person_means(pattern), error.share(pattern)) + (measured - centred)

    inputs.problems.flag(
        whiten(evaluate(covariance))[1],
        f"The replicates of {listed(study.name for study in model.studies)} vary as much within people as between "
        "them, given the other terms, so they say nothing of the true value. Check that they measure the same thing.",
    )
    terms = inputs.totals.layout.centred(inputs.terms)
    on_one_replicate = implied_calibrations(inputs, lambda at: predictor(at)(centred, np.ones(1)) @ terms.T)
    slots = [study.measures.slot for study in model.studies if study.measures]
    return refit(on_one_replicate, guesses, (*slots, *(slot for slot, _ in model.shared_occasions.values())))


def _by_moments(inputs: Inputs, true: Replicated) -> tuple[Quantity, Quantity]:
    """Give the textbook's m(Z), as variables, and V."""
    trend = _trend(inputs, true)
    explained = _covariance(inputs, trend, true.strata)
    return (
        lambda at: trend(at) + at[true.mean][..., None] * inputs.model.identity[0],
        lambda at: true.covariance(at) - explained(at),
    )


def _by_least_squares(inputs: Inputs, true: Replicated) -> tuple[Quantity, Quantity]:
    """Give m(Z), as variables, and V, for a model with many terms."""
    error, terms = true.error, inputs.totals.layout.centred(inputs.terms)
    fits = [
        _on_covariates(inputs, partial(lambda a, pattern: true.person_means(pattern)[a], a))
        for a in range(len(error.studies))
    ]

    def residual(a: int, pattern: Pattern) -> Array:
        return fits[a].residual(pattern)[:, None]

    cells = {
        (a, b): error.per_df(fits[a], partial(residual, a), partial(residual, b))
        for a, b in combinations_with_replacement(range(len(fits)), 2)
    }
    return (
        lambda at: stack([at[fit] for fit in fits]) @ terms,
        lambda at: error.matrix(lambda a, b: cells[a, b](at)) - error.covariance(at) * error.mean_share(at),
    )


def _on_covariates(inputs: Inputs, response: Callable[[Pattern], Array]) -> Regression:
    """Regress a variable on the error-free terms, within any strata."""
    return inputs.regress(
        response, inputs.terms, inputs.model.terms, absent=inputs.not_covariates, stage=STAGE, within_strata=True
    )


def _trend(inputs: Inputs, true: Replicated) -> Quantity:
    """Give m(Z) − μ, the part of the true values that the error-free terms predict, as variables."""
    one = inputs.model.identity[:1]

    def on_covariates(a: int, variables: Callable[[Pattern], Array]) -> Regression:
        return _on_covariates(inputs, lambda pattern: (true.counts(pattern)[:, None] * variables(pattern))[a])

    studies = range(len(inputs.model.studies))
    # The fit of k (W̄ − μ) is that of k W̄ less μ times that of k, which lets μ move.
    fits = [(on_covariates(a, true.person_means), on_covariates(a, lambda _: one)) for a in studies]
    mean_count = Average(inputs.totals, lambda pattern: true.counts(pattern)[:, None] * one, one, stage=STAGE)
    factors = [(n - true.strata) / n / nu_ratio for n, nu_ratio in (true.sizes(a, a) for a in studies)]

    def trend(at: Values) -> Array:
        rows = [
            (at[sums] - at[true.mean][..., a, None] * at[counts]) * factors[a] / at[mean_count][..., a, None]
            for a, (sums, counts) in enumerate(fits)
        ]
        return stack(rows) @ inputs.totals.layout.centred(inputs.terms)

    return trend


def _covariance(inputs: Inputs, variables: Quantity, lost: Array | int) -> Quantity:
    """Give the sample covariance of variables with mean zero. It moves with their loadings, and with the rows."""
    fitted, total = evaluate(variables), inputs.totals.pooled()
    size = fitted.shape[-2]
    left, right = np.divmod(np.arange(size**2), size)
    average = Average(inputs.totals, fitted[:, left], fitted[:, right], lost=lost, stage=STAGE)
    products = total.products / (total.weight[:, None] * (1 - lost / total.rows[:, None]))[..., None]

    def covariance(at: Values) -> Array:
        loadings = variables(at)
        # This is 0 at the estimate. It carries the derivative that tells the sandwich how the rows move the result.
        from_rows = at[average] - average.value
        return loadings @ products @ loadings.mT + from_rows.reshape(*from_rows.shape[:-1], size, size)

    return covariance


METHOD = Method(
    name="blup",
    verb="regcal",
    title="Regression calibration on the mean of the replicates",
    estimate=estimate,
    covariates=("Replicates",),
    features=frozenset({"several"}),
    assumes=frozenset({"nondifferential", "exchangeable", "equal counts", "representative", "small effect"}),
    replicates="any",
)
