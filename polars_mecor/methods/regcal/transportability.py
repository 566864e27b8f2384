"""Does a calibration from elsewhere suit the rows that carry the information?

An offset, strata or delayed entry make some rows count for more than others. A calibration on the main data is weighted
to match, and one from elsewhere can't be. It still holds if the substitute is spread alike in both.
"""

import numpy as np

from polars_mecor.calibration.calibrate import regression
from polars_mecor.checks.approximation import lost_to_effect
from polars_mecor.checks.check import MATERIAL, Subject
from polars_mecor.errors import AssumptionWarning, roughly
from polars_mecor.methods.regcal.refined import Refiner
from polars_mecor.numerics.arrays import Array, marks
from polars_mecor.numerics.linalg import diagonal, invert
from polars_mecor.rows.model import ErrorProne

SIGNIFICANT_Z = 4.5
"""Two variances differ if their log ratio is so many times its standard error in normal data. That leaves room for
heavier tails."""


def warn_of_unweighted(refiner: Refiner, subject: Subject, scenario: int) -> None:
    """Warn where a substitute's variance V, as the outcome model weights it, is not the V₀ of its calibration.

    The attenuation is then off by the share V₀ / V − 1, if it is the error's variance that differs. What the
    slope loses to the effect's size comes on top of that.
    """
    inputs, model = refiner.inputs, refiner.inputs.model
    elsewhere = [a for a, study in enumerate(model.studies) if study.is_external or study.coef is not None]
    if inputs.family.linear or not elsewhere or (model.offset, model.stratum, model.start) == (None, None, None):
        return
    weighted = refiner.spread_in_model()
    total = inputs.totals.pooled()
    n_events = total.sum(model.outcome) * total.rows / total.weight
    for a in elsewhere:
        study = model.studies[a]
        variance, df = _variance_in_calibration(refiner, study)
        if study.is_external and model.offset is not None and refiner.kinds().all():
            # The refinement weights the external rows as the model does, but for the offset.
            variance = refiner.spread_in_model(with_offset=False)[:, a]
        log_ratio = np.log(variance / weighted[:, a])
        bias = abs(np.expm1(log_ratio) - lost_to_effect(subject)[scenario])
        significant = abs(log_ratio) > SIGNIFICANT_Z * np.sqrt(2 / df + 2 / np.minimum(n_events, total.effective_rows))

        def words(_: int, group: int, name: str = study.substitute, bias: Array = bias) -> str:
            return (
                f"The calibration of {name!r} comes from elsewhere, and doesn't suit the rows that count for most"
                "{groups}. With this offset, these strata or this delayed entry, its spread in those rows is not what "
                f"it was calibrated for, which may move the coefficient by {roughly(bias[group])}. Measure the error "
                "in some of these rows, give its variance with AssumedVariance, or add what sets those rows apart, "
                "such as the age at entry, as a predictor."
            )

        topic = f"unweighted {study.substitute}"
        subject.inputs.problems.warn(AssumptionWarning, significant & (bias > MATERIAL), words, topic=topic)


def _variance_in_calibration(refiner: Refiner, study: ErrorProne) -> tuple[Array, Array]:
    """Give a substitute's variance given the error-free terms, and its degrees of freedom.

    They are those of the external data or, for an assumed calibration, of all the main data's rows.
    """
    inputs = refiner.inputs
    fit = regression(inputs, study) if study.is_external else inputs.least_squares
    terms = marks(fit.value.shape[-1], [*inputs.model.error_free, study.entry])
    kept = terms & (diagonal(fit.inverse) > 0)
    squares = 1 / invert(fit.products[:, :-1, :-1], ~kept)[0][:, study.entry, study.entry]
    return squares / fit.weight * fit.rows / fit.df, fit.df
