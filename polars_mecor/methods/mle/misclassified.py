"""The likelihood of a yes or no, X, that is recorded as W with known sensitivity se and specificity sp.

Let y be the outcome, with density f, and Z the error-free terms. A row gives one of these:

    Σₓ P(x | Z) P(W | x)                                 if X is the outcome (Magder and Hughes 1997),
    Σₓ f(y | x, Z) P(x | Z) P(W | x)                     in a logistic or Cox model (Lyles and Lin 2010),
    (1 − X*) log f(y | 0, Z) + X* log f(y | 1, Z)        in a linear or Poisson model (Nakamura 1990).

In the first, P(x | Z) is the model itself. In the second it is a logistic model, fitted together with the outcome's. By
Louis's (1982) identity, the score of either is the mean over x of the scores that knowing x would give, and the second
derivative is their mean plus the scores' variance.

The third is a corrected log-likelihood. A mixture of linear or Poisson models would take skewed residuals, or counts
that vary too much, for the two values of x. But X* = (W + sp − 1) / (se + sp − 1) has the mean X, whatever the outcome.
So the third has the mean of the true log-likelihood, and its maximum needs only the outcome's mean to be right.

`objective`, near the end, chooses between them. A value for each row has shape (sub-blocks, rows).
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from polars_mecor.contract import Correction, ErrorModel, Strength
from polars_mecor.errors import MecorError
from polars_mecor.families.glm import Glm
from polars_mecor.fitting.components import Regression
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity
from polars_mecor.methods.mle.accuracy import Accuracy, Recording
from polars_mecor.methods.mle.objective import Objective, OutcomeModel
from polars_mecor.methods.mle.quadrature import RowDerivatives
from polars_mecor.methods.mle.row_likelihood import Gradient, RowFit
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import combine, dot, join, whiten
from polars_mecor.numerics.unthreaded import matmul
from polars_mecor.rows.sample import Scan
from polars_mecor.rows.tiles import Tile

LARGEST_LOG_ODDS = 14.0
"""Log odds of x beyond this, a chance of about one in a million, are penalised."""
LOG_ODDS_PENALTY = 1e-6
"""A row's log-likelihood loses this times the square of that excess. So where x is never or always yes, P(x | Z) stops
there, and the coefficients have the limit that they would have without the penalty."""
MOST_STRATA = 50
"""Each stratum has a parameter of its own in P(x | Z), so more than this are refused."""
LEAST_VARIATION = 3e-6
"""What is left of a term's variation where P(x | Z) has stopped at its limit is less than this."""


@dataclass
class _RecordedFit(RowFit):
    """Rows whose score is a weighted mean of the scores at x = 0 and x = 1. The accuracy moves only the weight."""

    gaps: list[Array]
    """Each index's score at x = 1 less that at x = 0."""
    weight_slopes: Callable[[], list[Array]]
    """Gives the derivatives of the weight of x = 1, in the sensitivity and in the specificity."""

    def sensitivity(self, weight: Array) -> Array:
        """Give how the gradient moves with se and with sp, with shape (sub-blocks, parameters, 2)."""
        return matmul(self.combined(self.gaps), np.stack([slope * weight for slope in self.weight_slopes()], axis=-1))


def _mixed(if_no: Array, if_yes: Array, logit: Array) -> tuple[Array, Array, Array]:
    """Mix the log-likelihoods l₀ and l₁ at each x, given the prior log odds η of a yes.

        ℓ = log(exp(l₀) + exp(l₁ + η)) − log(1 + exp(η)),    q = expit(l₁ − l₀ + η)

    Give the mixture's log-likelihood ℓ, and then the posterior chances q of yes and 1 − q of no.
    """
    posterior_logit = if_yes - if_no + logit
    log_likelihood = np.logaddexp(if_no, if_yes + logit) - np.logaddexp(0, logit)
    return log_likelihood, expit(posterior_logit), expit(-posterior_logit)


def _louis(mean_second: list[list[Array]], gaps: list[Array], variance_of_x: Array) -> list[list[Array]]:
    """Give a mixture's second derivatives by Louis's identity: ℓₘₙ = E lₘₙ + q (1 − q) Δₘ Δₙ.

    `mean_second` is the lower triangle of E lₘₙ, the posterior mean over x of the second derivative in indices m and n.
    `gaps` holds each index's Δ, its score at x = 1 less that at x = 0. `variance_of_x` is q (1 − q).
    """
    lower = [
        [cell + variance_of_x * gaps[m] * gaps[n] for n, cell in enumerate(row)] for m, row in enumerate(mean_second)
    ]
    return [[lower[max(m, n)][min(m, n)] for n in range(len(gaps))] for m in range(len(gaps))]


@dataclass(frozen=True, kw_only=True)
class OutcomeRows:
    """The likelihood of a logistic model's row whose outcome is misclassified. Its one index is the log odds."""

    recording: Recording

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        x = tile.z[:, : value.shape[-1]]
        logit = combine(value, x) + offset
        log_likelihood, yes, no = _mixed(*self.recording.log_chances(tile), logit)
        prior_yes, prior_no = expit(logit), expit(-logit)
        first = yes * prior_no - no * prior_yes
        second = yes * no - prior_yes * prior_no
        slopes = partial(self.recording.posterior_slopes, tile, yes, no)
        derivatives = RowDerivatives(log_likelihood, [first], [[second]])
        return _RecordedFit(derivatives, x.shape[1], [Gradient(slice(None), x)], [1.0], [np.ones_like(yes)], slopes)


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The model's terms at each x. The parameters start with their coefficients."""

    n_terms: int
    outcome: int
    prone: list[int]
    """The covariate's term, then its interactions."""
    modifiers: list[int]
    """For each of those, the position in z of its other factor."""
    origin: Array

    def gradients(self, tile: Tile) -> list[Gradient]:
        """Give the gradients of two indices: the linear predictor at x = 0, and what x adds to it."""
        base = tile.z[:, : self.n_terms].copy()
        base[:, self.prone] = 0
        modifiers = tile.z[:, self.modifiers] + tile.for_panes(self.origin)[:, self.modifiers, None]
        return [Gradient(slice(self.n_terms), base), Gradient(self.prone, modifiers)]

    def given_x(self, family: Glm, tile: Tile, predictor: Array, effect: Array) -> list[tuple[Array, Array, Array]]:
        """Give the outcome's log-likelihood l, residual r and variance v, for x of 0 and of 1."""
        return [family.row_likelihood(tile.z[:, self.outcome], predictor + x * effect) for x in (0, 1)]


@dataclass(frozen=True, kw_only=True)
class CorrectedRows:
    """The corrected log-likelihood of a linear or Poisson model's row with a misclassified covariate."""

    recording: Recording
    terms: Terms
    family: Glm
    variance: Array
    """For each group, the scale of the outcome's squared residuals. It moves no maximum."""

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        gradients = self.terms.gradients(tile)
        predictor, effect = (gradient.at(value) for gradient in gradients)
        (l0, r0, v0), (l1, r1, v1) = self.terms.given_x(self.family, tile, predictor + offset, effect)
        variance = tile.for_panes(self.variance)[:, None]
        # The weights of the two values of x are X* and 1 − X*, over the variance.
        yes = self.recording.unbiased(tile) / variance
        no = 1 / variance - yes
        first = [no * r0 + yes * r1, yes * r1]
        curvature = -yes * v1
        second = [[curvature - no * v0, curvature], [curvature, curvature]]
        derivatives = RowDerivatives(no * l0 + yes * l1, first, second)
        gaps, slopes = [(r1 - r0) / variance, r1 / variance], partial(self.recording.unbiased_slopes, tile)
        return _RecordedFit(derivatives, value.shape[-1], gradients, [variance, variance], gaps, slopes)


@dataclass(frozen=True, kw_only=True)
class CovariateRows:
    """The likelihood of a logistic or Cox model's row with a misclassified covariate: a mixture over x.

    The parameters are the coefficients, then those of P(x | Z). The third index is the log odds of x.
    """

    recording: Recording
    terms: Terms
    family: Glm
    given: list[int]
    strata: Array
    """P(x | Z) has the terms `given`, then a term for each of these strata. `stratum` is their position in z."""
    stratum: int | None

    def _gradients(self, tile: Tile) -> list[Gradient]:
        """Give the gradients of the two indices of `Terms`, and then that of the log odds of x."""
        given = tile.z[:, self.given]
        if self.stratum is not None:
            given = join([given, tile.z[:, self.stratum, None] == self.strata[:, None]], axis=-2)
        return [*self.terms.gradients(tile), Gradient(slice(self.terms.n_terms, None), given)]

    def __call__(self, tile: Tile, value: Array, offset: Array | float) -> RowFit:
        gradients = self._gradients(tile)
        predictor, effect, logit = (gradient.at(value) for gradient in gradients)
        (l0, r0, v0), (l1, r1, v1) = self.terms.given_x(self.family, tile, predictor + offset, effect)
        if_no, if_yes = self.recording.log_chances(tile)
        log_likelihood, yes, no = _mixed(l0 + if_no, l1 + if_yes, logit)
        prior_yes, prior_no = expit(logit), expit(-logit)
        excess = logit - np.clip(logit, -LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)

        first = [no * r0 + yes * r1, yes * r1, yes * prior_no - no * prior_yes - 2 * LOG_ODDS_PENALTY * excess]
        in_effect, zero = -yes * v1, np.zeros_like(yes)
        mean_second = [
            [-no * v0 - yes * v1],
            [in_effect, in_effect],
            [zero, zero, -prior_yes * prior_no - 2 * LOG_ODDS_PENALTY * (excess != 0)],
        ]
        gaps = [r1 - r0, r1, np.ones_like(yes)]
        derivatives = RowDerivatives(
            log_likelihood - LOG_ODDS_PENALTY * excess**2, first, _louis(mean_second, gaps, yes * no)
        )
        slopes = partial(self.recording.posterior_slopes, tile, yes, no)
        return _RecordedFit(derivatives, value.shape[-1], gradients, [1.0, 1.0, 1.0], gaps, slopes)

    def products(self, tile: Tile, value: Array) -> Array:
        """Give two cross-products of the terms, whose ratio shows if P(x | Z) leaves a term no variation.

            Σ w ((1 − p) t₀ t₀′ + p t₁ t₁′)    and    Σ w (t₀ t₀′ + (t₁ − t₀) (t₁ − t₀)′)

        tₓ holds a row's terms at x, w is its weight, and p = P(1 | Z). The shape is (sub-blocks, 2, terms, terms).
        """
        (_, base), effect, of_logit = self._gradients(tile)
        added = np.zeros_like(base)
        added[:, effect.places] = effect.values
        weight = tile.real_weight[:, None]
        chance = expit(of_logit.at(value))[:, None]
        if_yes = base + added
        expected = matmul(base * weight * (1 - chance), base.mT) + matmul(if_yes * weight * chance, if_yes.mT)
        return np.stack([expected, matmul(base * weight, base.mT) + matmul(added * weight, added.mT)], axis=1)


def _count_by_stratum(entry: int, batch: int, stream: Iterable[Tile]) -> dict[float, Array]:
    """Count the rows of each group or resample in each stratum, by the stratum's number."""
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
            fit.sse > 1e-8 * fit.response_squares,
            f"With AssumedAccuracy, the other variable in {model.terms[term]!r} must be a predictor too, since the "
            "chance of a true yes may differ with it. Use * for :.",
        )


def _strata(inputs: Inputs) -> tuple[Array, Array]:
    """Give the strata's numbers in order, and mark by (batch, strata) those in which each group has rows."""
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
            variance=accuracy.variance(attenuation),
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
