"""Do the replicates measure one thing? Their gap, the later ones less the first, should then have a mean of zero, and
no slope on the outcome or on any error-free term.

Rows may have been repeated for their first reading, which moves the gap by regression to the mean. So the gap is fitted
on that reading in the repeated rows, and its mean and slopes are those that this fit implies for all rows. Its slope on
that reading is λ − 1, or minus the reading's error variance over its whole variance.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.algebra.linalg import apply, diagonal, dot, join, stack
from polars_mecor.core.assumptions.check import SMALLEST_EFFECT, Check, Kind, Subject, effect_size, sound, variances
from polars_mecor.core.measurement.random_error import mean_share
from polars_mecor.core.model import ErrorProne, Pattern
from polars_mecor.core.stages.components import Average, Regression
from polars_mecor.core.stages.quantities import Values


def checks(subject: Subject) -> Iterator[Check]:
    totals = subject.inputs.totals
    for study in subject.inputs.model.studies:
        if study.kind != "Replicates" or study.subset is None or not totals.patterns(*study.subset):
            continue
        gaps = Gaps(subject, study)
        yield gaps.differential()
        if len(subject.inputs.model.error_free) > 1:
            yield gaps.trend()
        if "exchangeable" in subject.method.assumes:
            yield gaps.drift()
            if len(gaps.repeated) < len(totals.sums):
                yield gaps.scatter()
        elif 0 < len(totals.patterns(study.subset[0], 3)) < len(gaps.repeated):
            yield gaps.third()


class Gaps:
    """The tests of one study's replicates."""

    def __init__(self, subject: Subject, study: ErrorProne) -> None:
        assert study.measures is not None and study.measures.gap is not None
        self._subject, self._study, self._inputs, self._slot = subject, study, subject.inputs, study.measures.slot
        self._reading = partial(study.measures.earliest, subject.inputs.model.identity)
        self._later = subject.inputs.model.identity[study.measures.gap]
        self.repeated = self._inputs.totals.patterns(self._slot, 2)
        self._gap, self._first = self._regress(self.repeated), self._regress(None)

    def _regress(self, patterns: Sequence[Pattern] | None, *, on_outcome: bool = False) -> Regression:
        """In some patterns, the gap on the error-free terms and the first reading. In all, that reading on them."""
        free = self._inputs.model.error_free

        def design(pattern: Pattern) -> Array:
            others = [*[self._subject.outcome] * on_outcome, *([] if patterns is None else [self._reading(pattern)])]
            return stack([*self._inputs.terms[free], *others])

        absent = join([self._inputs.absent[0][:, free], np.zeros(on_outcome + (patterns is not None), bool)])
        response = self._reading if patterns is None else self._later
        return Regression(self._inputs.totals, response, design, patterns=patterns, absent=absent)

    def _slopes(self, kind: Kind, gap: Regression, first: Regression, places: slice, size: Array) -> Check:
        """The gap's slopes on some of the terms, in all rows, as shares of a `size` for each."""

        def quantity(at: Values) -> Array:
            return (at[gap][..., :-1] + at[gap][..., -1:] * at[first])[..., places]

        own, crossed, last = diagonal(gap.covariance), gap.covariance[:, :-1, -1], gap.value[:, -1:]
        variance = own[:, :-1] + 2 * first.value * crossed + first.value**2 * own[:, -1:] + last**2 * variances(first)
        value = quantity(Values())
        return Check(
            kind=kind,
            study=self._study,
            value=value,
            quantity=quantity,
            variance=sound(gap, np.where(variance > 0, variance, np.nan)[:, places]),
            df=gap.df,
            shift=lambda: abs(value) / size,
        )

    def differential(self) -> Check:
        gap, first = (self._regress(patterns, on_outcome=True) for patterns in (self.repeated, None))
        size = effect_size(first.value, first.inverse, first.sse)[:, -1:]
        return self._slopes("differential", gap, first, slice(-1, None), size)

    def trend(self) -> Check:
        """A gap that depends on a term passes for a difference in the true values, and moves its coefficient."""
        subject, free = self._subject, self._inputs.model.error_free[1:]
        outcome = subject.naive.sse if subject.family.linear else self._first.weight
        smallest = SMALLEST_EFFECT * np.sqrt(outcome[:, None] * diagonal(self._first.inverse)[:, 1:])
        size = np.maximum(abs(subject.coefficients[..., free]), smallest) / abs(
            subject.coefficients[..., [self._study.entry]]
        )
        return self._slopes(
            "trend", self._gap, self._first, slice(1, None), np.nan_to_num(size, nan=np.inf).min(axis=0)
        )

    def _mean(self, of_count: Array, patterns: Sequence[Pattern]) -> Array:
        totals = self._inputs.totals
        return of_count @ np.array([totals.sums[each].weight for each in patterns]) / totals.pooled(patterns).weight

    @property
    def _counts(self) -> Array:
        return np.array([pattern[self._slot] for pattern in self.repeated], dtype=float)

    @property
    def _true_variance(self) -> Array:
        return np.maximum((1 + self._gap.value[:, -1]) * self._first.sse / self._first.weight, 1e-300)

    def drift(self) -> Check:
        """A drift δ adds δ² / k to the variance within people, which is taken from that of the true values."""
        inputs, gap, first = self._inputs, self._gap, self._first
        free = inputs.terms[self._inputs.model.error_free]
        means = Average(inputs.totals, lambda pattern: np.vstack([free, self._reading(pattern)]), inputs.terms[:1])

        def quantity(at: Values) -> Array:
            return dot(at[gap], at[means])[..., None]

        value, of_mean = quantity(Values()), first.sse / first.weight / first.rows
        variance = dot(means.value, apply(gap.covariance, means.value)) + gap.value[:, -1] ** 2 * of_mean
        share = mean_share(inputs.totals, self._slot) / self._mean(self._counts, self.repeated)
        return Check(
            kind="drift",
            study=self._study,
            value=value,
            quantity=quantity,
            variance=sound(gap, variance)[:, None],
            df=gap.df,
            shift=lambda: value**2 * (share / self._true_variance)[:, None],
        )

    def scatter(self) -> Check:
        """With error variances σ₁² at first and σ₂² later, the gap's residual variance is σ₁² λ + σ₂² / (k − 1).

        Their pooled value is then wrong for the rows that have only a first reading.
        """
        inputs, gap, first = self._inputs, self._gap, self._first
        left, whole = (inputs.residual_variance(fit, lost=(fit.rows - fit.df)[:, None]) for fit in (gap, first))
        later = self._mean(1 / (self._counts - 1), self.repeated)[:, None]

        def quantity(at: Values) -> Array:
            slope = at[gap][..., -1:]
            return (at[left] + slope * at[whole] * (1 + slope)) / later + slope * at[whole]

        value, moved = quantity(Values()), whole.value * (1 + 2 * gap.value[:, -1:] + later)
        variance = (2 * left.value**2 / gap.df[:, None] + moved**2 * variances(gap)[:, -1:]) / later**2
        share = (1 - gap.weight / first.weight) * (1 - 1 / self._mean(self._counts, self.repeated))
        return Check(
            kind="scatter",
            study=self._study,
            value=value,
            quantity=quantity,
            variance=variance,
            df=gap.df,
            shift=lambda: abs(value) * (share / self._true_variance)[:, None],
            rough=True,
        )

    def third(self) -> Check:
        """If a third reading is taken when two disagree, the mean of the later ones depends on the first's error."""
        more = self._inputs.totals.patterns(self._slot, 3)
        two, three = self._regress([each for each in self.repeated if each not in more]), self._regress(more)

        def quantity(at: Values) -> Array:
            return (at[three] - at[two])[..., -1:]

        value, share = quantity(Values()), np.minimum(two.weight, three.weight) / self._gap.weight / 2
        return Check(
            kind="third",
            study=self._study,
            value=value,
            quantity=quantity,
            variance=(variances(two) + variances(three))[:, -1:],
            df=np.minimum(two.df, three.df),
            shift=lambda: abs(value) * (share / abs(1 + self._gap.value[:, -1]))[:, None],
        )
