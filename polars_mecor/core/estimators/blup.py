"""Calibration on each person's mean of all replicates (Carroll, Ruppert, Stefanski and Crainiceanu 2006, 4.4.2).

For a person with k replicates, whose mean is W̄, the best linear prediction of the true value is

    m(Z) + V (V + Σuu / k)⁻¹ (W̄ − m(Z)),    m(Z) = μ + Σxz Σzz⁻¹ (Z − Z̄),    V = Σxx − Σxz Σzz⁻¹ Σzx,

with Σxz = Σ k (W̄ − μ)(Z − Z̄)' / ν. So m(Z) − μ is (n − 1) / ν times the fit of k (W̄ − μ) on Z.
"""

from collections.abc import Callable

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import solve, stack, whiten
from polars_mecor.core.measurement.random_error import STAGE, RandomError
from polars_mecor.core.measurement.refit import refit
from polars_mecor.core.measurement.replicates import Replicated, implied_calibrations
from polars_mecor.core.model import Stratum
from polars_mecor.core.stages.components import Average, Regression
from polars_mecor.core.stages.inputs import Correction, Data
from polars_mecor.core.stages.quantities import Formula, Values, evaluate
from polars_mecor.errors import listed


def estimate(data: Data) -> Correction:
    model = data.model
    data.least_squares  # noqa: B018  A fault in the model itself is reported first.
    error = RandomError(data, model.studies)
    true = Replicated(data, error)
    trend = _trend(data, true)
    explained = _covariance(data, trend)

    def predictor(at: Values) -> Callable[[Array, Array], Array]:
        prior = trend(at) + at[true.mean][..., None] * model.unit[0]
        between, within = true.covariance(at) - explained(at), error.covariance(at)
        return lambda means, share: prior + solve(between + within * share, between).mT @ (means - prior)

    def guesses(at: Values) -> Callable[[Stratum], Array]:
        predict = predictor(at)
        return lambda stratum: predict(true.person_means(stratum), error.share(stratum))

    data.problems.flag(
        whiten(evaluate(true.covariance) - evaluate(explained))[1],
        f"The replicates of {listed(study.name for study in model.studies)} vary as much within people as between "
        "them, given the other terms, so they say nothing of the true value. Check that they measure the same thing.",
    )
    single = implied_calibrations(data, lambda at: predictor(at)(model.unit[model.prone], np.ones(1)) @ data.terms.T)
    slots = [study.measures.slot for study in model.studies if study.measures]
    return refit(single, guesses, (*slots, *(slot for slot, _ in model.shared_occasions.values())))


def _trend(data: Data, true: Replicated) -> Formula:
    """m(Z) − μ, as variables."""
    one = data.model.unit[:1]

    def on_covariates(a: int, variables: Callable[[Stratum], Array]) -> Regression:
        def response(stratum: Stratum) -> Array:
            return (true.counts(stratum)[:, None] * variables(stratum))[a]

        return data.regress(response, data.terms, data.model.terms, absent=data.not_covariates, stage=STAGE)

    studies = range(len(data.model.studies))
    fits = [(on_covariates(a, true.person_means), on_covariates(a, lambda _: one)) for a in studies]
    mean_count = Average(data.moments, lambda stratum: true.counts(stratum)[:, None] * one, one, stage=STAGE)
    factors = [(n - 1) / n / kept for n, kept in (true.totals(a, a) for a in studies)]

    def trend(at: Values) -> Array:
        rows = [
            (at[sums] - at[true.mean][..., a, None] * at[counts]) * factors[a] / at[mean_count][..., a, None]
            for a, (sums, counts) in enumerate(fits)
        ]
        return stack(rows) @ data.terms

    return trend


def _covariance(data: Data, variables: Formula) -> Formula:
    """The sample covariance of variables with mean zero. It moves with their loadings, and with the rows."""
    fitted, total = evaluate(variables), data.moments.pooled()
    size = fitted.shape[-2]
    left, right = np.divmod(np.arange(size**2), size)
    average = Average(data.moments, fitted[:, left], fitted[:, right], lost=1, stage=STAGE)
    products = total.products / (total.weight * (1 - 1 / total.rows))[:, None, None]

    def covariance(at: Values) -> Array:
        moved, rows = variables(at), at[average] - average.value
        return moved @ products @ moved.mT + rows.reshape(*rows.shape[:-1], size, size)

    return covariance
