"""Maximum likelihood for a linear model with replicates, in closed form (Bartlett, De Stavola and Frost 2009).

Let Y be the outcome, X the true value and Z the error-free terms. With normal variables the likelihood is that of two
models: the regression Y = δ′Z with variance s², and a random-intercepts model for the replicates, with fixed effects
κ_Y Y + κ′Z and between-person variance σ². Then

    Var(X | Z) = σ² + κ_Y² s²,    E[X | Z] = ρ′Z with ρ = κ + κ_Y δ,    β_X = κ_Y s² / Var(X | Z),    β_Z = δ − β_X ρ.

Coefficients have shape (..., terms), and variances (..., 1).
"""

import numpy as np

from polars_mecor.calibration.replicates import implied_calibrations
from polars_mecor.contract import Correction, Job
from polars_mecor.errors import FragileEstimateWarning
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Values
from polars_mecor.methods.mle.random_intercepts import RandomIntercepts
from polars_mecor.numerics.arrays import Array
from polars_mecor.rows.model import ErrorProne


class TwoModels:
    """The regression of the outcome and the model of the replicates, fitted on the rows that have a replicate."""

    def __init__(self, inputs: Inputs, study: ErrorProne) -> None:
        model = inputs.model
        self._selector = np.eye(model.n_terms)[study.entry]
        """Picks the error-prone term's place, which in the model of the replicates holds the outcome."""
        outcome = model.identity[model.outcome]
        subset = None if study.kind == "Replicates" else (study, 1)
        self.outcome = inputs.regress(outcome, inputs.terms, model.terms, subset=subset, absent=inputs.not_covariates)
        df = self.outcome.df[:, None]
        self._outcome_variance = inputs.residual_variance(self.outcome, lost=self.outcome.rows[:, None] - df)
        self._outcome_variance.covariance = (2 * self._outcome_variance.value**2 / df)[:, None]
        names = [model.outcome_name if j == study.entry else name for j, name in enumerate(model.terms)]
        design = np.where(self._selector[:, None], outcome, inputs.terms)
        self._replicates = RandomIntercepts(inputs, study, design, names)
        inputs.problems.warn(
            FragileEstimateWarning,
            self._replicates.value[:, 0] == 0,
            f"The between-person variance of {study.name!r}, given the outcome and the other terms, is estimated at "
            "zero{groups}. The estimate is on the boundary, so neither it nor its interval is reliable. Check that the "
            "replicates measure the same thing, or collect more.",
        )

    def _true_value(self, at: Values) -> tuple[Array, Array, Array]:
        """Give the true value's distribution given Z: its mean's coefficients ρ, its variance, and Cov(X, Y | Z)."""
        fixed_effects = at[self._replicates.fixed_effects]
        on_outcome = fixed_effects @ self._selector[:, None]
        covariance = on_outcome * at[self._outcome_variance]
        mean = fixed_effects * (1 - self._selector) + on_outcome * at[self.outcome]
        return mean, at[self._replicates][..., :1] + on_outcome * covariance, covariance

    def coefficients(self, at: Values) -> Array:
        """Give the corrected coefficients, β_X and β_Z, in the order of the terms."""
        mean, variance, covariance = self._true_value(at)
        return at[self.outcome] + covariance / variance * (self._selector - mean)

    def calibration(self, at: Values) -> Array:
        """Give the calibration on one replicate W that the two models imply, with shape (..., 1, terms).

            E[X | W, Z] = λ W + (1 − λ) ρ′Z,    λ = Var(X | Z) / (Var(X | Z) + τ²),

        where τ² is the variance within people.
        """
        mean, variance, _ = self._true_value(at)
        attenuation = variance / (variance + at[self._replicates][..., 1:])
        return (mean + attenuation * (self._selector - mean))[..., None, :]


def estimate(inputs: Inputs, job: Job) -> Correction:
    """Fit the two models, and derive the corrected coefficients from them."""
    inputs.check_model()
    fit = TwoModels(inputs, inputs.model.studies[0])
    return implied_calibrations(inputs, fit.calibration).correction(fit.coefficients)
