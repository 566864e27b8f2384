"""Does an external calibration carry over to the main data?

A calibration depends on how the true values are spread, and not only on the error. If the error is the same in both
samples, their substitutes must therefore have the same variance given the other terms or, for a yes or no, the same
prevalence. An outcome's error model is of the substitute on the truth, which carries over whatever the spread.
"""

from collections.abc import Iterator

import numpy as np

from polars_mecor.cautions import GROUPS
from polars_mecor.checks.check import Check, Contradiction, Kind, PValueColumn, Subject
from polars_mecor.fitting.components import Average, Regression
from polars_mecor.fitting.quantities import Values
from polars_mecor.numerics.arrays import Array
from polars_mecor.numerics.linalg import apply, dot, stack
from polars_mecor.rows.model import ErrorProne


def _spread_words(found: Contradiction) -> str:
    here, there, error_variance = found.quoted
    return (
        f"The external calibration of {found.name} may not carry over{GROUPS}: given the other terms, its variance is "
        f"{here:.3g} here and {there:.3g} there {found.p}, and a calibration depends on that spread. That moves the "
        f"estimate by {found.shift}. If the error is random and the same in both, use AssumedVariance with its "
        f"variance there, {error_variance:.3g}, and regcal. Otherwise validate some of these rows."
    )


def _prevalence_words(found: Contradiction) -> str:
    here, there, sensitivity, specificity, n_yes, n_no = found.quoted
    remedy = "Validate some of these rows, and calibrate on them."
    if "mle" in found.verbs():
        remedy = (
            f"Use mle with the accuracy found there: AssumedAccuracy({found.name}, sensitivity={sensitivity:.4f}, "
            f"specificity={specificity:.4f}, n_yes={n_yes:.0f}, n_no={n_no:.0f})."
        )
    return (
        f"The external calibration of {found.name} may not carry over{GROUPS}: it is yes in {here:.1%} of rows here "
        f"and {there:.1%} there {found.p}, and a calibration depends on the prevalence. That moves the estimate by "
        f"{found.shift}. {remedy}"
    )


COLUMN = PValueColumn(6, "external_p_value", "Test that the external data are alike, p")
SPREAD = Kind("spread", COLUMN, _spread_words)
PREVALENCE = Kind("prevalence", COLUMN, _prevalence_words)


def checks(subject: Subject) -> Iterator[Check]:
    """Compare each covariate's external sample with the main one, unless it is pooled over the groups."""
    for study in _compared(subject):
        substitute_is_binary = subject.inputs.samples[study.sample].two_valued.yes_or_no[:, study.entry].all()
        if study.scale.kind == "yes or no" and substitute_is_binary:
            yield _prevalence(subject, study)
        else:
            yield _Spreads(subject, study).check()


def sampled_on_outcome(subject: Subject) -> Array:
    """Mark the groups that look like cases and controls, calibrated on a sample like either of the two.

    Regression calibration is then exact for normal values however large the effect, and the likelihood is not.
    """
    if not subject.yes_or_no_outcome:
        return np.zeros(1, bool)
    marks = [_Spreads(subject, study).like_one_class() for study in _compared(subject)]
    return np.all(marks, axis=0) if len(marks) == len(subject.inputs.model.studies) else np.zeros(1, bool)


def _compared(subject: Subject) -> list[ErrorProne]:
    """List the covariates whose external sample has the groups of the main one."""
    inputs = subject.inputs
    studies = () if inputs.model.error_in_outcome else inputs.model.studies
    return [each for each in studies if each.is_external and inputs.samples[each.sample].batch == inputs.totals.batch]


def _moments(subject: Subject, study: ErrorProne) -> tuple[Array, Array, Array, Array, Array]:
    """Give each group's external means of w, x, w², x² and w x, for the substitute w and the reference x."""
    assert study.measures is not None
    totals = subject.inputs.samples[study.sample]
    total = totals.pooled(totals.patterns(study.measures.slot))
    w, x = (totals.uncentred(entry) for entry in (study.entry, study.measures.first))
    of_w, of_x = (apply(total.products, each) / total.weight[:, None] for each in (w, x))
    return of_w[:, 0], of_x[:, 0], dot(of_w, w), dot(of_x, x), dot(of_w, x)


def _prevalence(subject: Subject, study: ErrorProne) -> Check:
    """Test that a yes or no is recorded as often in the external sample as in the main one.

        value = p₁ − p₂,    variance = p (1 − p) (1 / n₁ + 1 / n₂)

    p₁ and p₂ are the shares recorded as yes in the n₁ main and n₂ external rows, and p is the share in both together.
    Each has shape (groups, 1).
    """
    samples = {number: subject.inputs.samples[number] for number in (0, study.sample)}
    here, there = (
        Average(totals, totals.uncentred(study.entry)[:, None], totals.layout.identity[:1], sample=number)
        for number, totals in samples.items()
    )
    n_here, n_there = (totals.pooled().effective_rows[:, None] for totals in samples.values())
    pooled = (here.value * n_here + there.value * n_there) / (n_here + n_there)
    w, x, _, _, w_x = _moments(subject, study)
    sensitivity, specificity = w_x / x, 1 - (w - w_x) / (1 - x)
    n_measured = samples[study.sample].pooled(subject.inputs.design(study).patterns).effective_rows

    def calibration(recorded: Array) -> tuple[Array, Array]:
        """Give the calibration's intercept a and slope b, in a sample where the share p is `recorded` as yes.

            π = (p + sp − 1) / (se + sp − 1),    a = π (1 − se) / (1 − p),    b = π se / p − a

        π is the true prevalence, and se and sp are the external sensitivity and specificity. All have shape (groups,).
        """
        true = (recorded + specificity - 1) / (sensitivity + specificity - 1)
        intercept = true * (1 - sensitivity) / (1 - recorded)
        return intercept, true * sensitivity / recorded - intercept

    def shift() -> Array:
        """Give the error in the slope as a share of it, or that in the intercept if it is larger."""
        (intercept, slope), (their_intercept, their_slope) = (calibration(each.value[:, 0]) for each in (here, there))
        return np.fmax(abs(slope / their_slope - 1), abs(intercept - their_intercept))[:, None]

    return Check(
        kind=PREVALENCE,
        study=study,
        value=here.value - there.value,
        quantity=lambda at: at[here] - at[there],
        variance=pooled * (1 - pooled) * (1 / n_here + 1 / n_there),
        df=np.minimum(n_here, n_there)[:, 0] - 1,
        shift=shift,
        quoted=np.column_stack(
            [here.value, there.value, sensitivity, specificity, n_measured * x, n_measured * (1 - x)]
        ),
    )


class _Spreads:
    """The substitute's variance given the error-free terms: in the external sample, and in the main one."""

    def __init__(self, subject: Subject, study: ErrorProne) -> None:
        self._subject, self._study = subject, study
        self._there, self._there_df = self._variance(study.sample, [])
        self._here, self._here_df = self._variance(0, [])
        # A sample of cases and controls is more spread than the people from whom it was drawn. Given the outcome it
        # is not, and that is the variance which regression calibration needs in a logistic model.
        by_class = subject.yes_or_no_outcome and "small effect" in subject.method.assumes
        self._in_class = self._variance(0, [subject.outcome])[0] if by_class else self._here

    def _variance(self, sample: int, also: list[Array]) -> tuple[Average, Array]:
        """Give the residual variance in one sample, given the error-free terms and any others, and its df."""
        inputs = self._subject.inputs
        totals, free = inputs.samples[sample], inputs.model.error_free
        identity = totals.layout.identity
        absent = np.pad(inputs.absent[sample][:, free], [(0, 0), (0, len(also))])
        design = stack([*identity[free], *also])
        fit = Regression(totals, identity[self._study.entry], design, absent=absent, sample=sample)
        return inputs.residual_variance(fit, lost=(fit.rows - fit.df)[:, None]), fit.df[:, None]

    @property
    def _relative_variance(self) -> Array:
        """Var log(s₁² / s₂²) = 2 / ν₁ + 2 / ν₂, for normal samples with ν degrees of freedom. Shape (groups, 1)."""
        return 2 / self._here_df + 2 / self._there_df

    def like_one_class(self) -> Array:
        """Mark where the external variance is significantly below the main one, and like that given the outcome."""
        limit = 3 * np.sqrt(self._relative_variance)
        below = np.log(self._here.value / self._there.value) > limit
        return (below & (abs(np.log(self._in_class.value / self._there.value)) < limit))[:, 0]

    def check(self) -> Check:
        """Test that log(s₁² / s₂²) is 0, for the main variance s₁² and the external one s₂². The shape is (groups, 1).

        Where the main data may be cases and controls, any s₂² between s₁² and the main variance given the outcome will
        do.
        """
        here, there, in_class = self._here, self._there, self._in_class
        narrower = there.value < here.value
        between = narrower & (there.value >= in_class.value)

        def quantity(at: Values) -> Array:
            return np.log(np.where(narrower, at[in_class], at[here]) / at[there])

        value = np.where(between, 0, quantity(Values()))

        def shift() -> Array:
            """With the same error, the reliability R² there is 1 − (1 − R²) / (the ratio of variances) here."""
            reliability = self._subject.reliability(self._study)[0, :, None]
            return abs((1 - (1 - reliability) * np.exp(-value)) / reliability - 1)

        w, x, w_w, x_x, w_x = _moments(self._subject, self._study)
        error_variance = w_w - 2 * w_x + x_x - (w - x) ** 2
        return Check(
            kind=SPREAD,
            study=self._study,
            value=value,
            quantity=quantity,
            variance=self._relative_variance,
            df=np.minimum(self._here_df, self._there_df)[:, 0],
            shift=shift,
            rough=True,
            # A small sample understates a heavy tail, so the main one's kurtosis is tried for both.
            pooled=(lambda at: np.log(at[here]), 1 + self._here_df / self._there_df),
            quoted=np.column_stack([here.value, there.value, error_variance]),
        )
