"""Does a calibration from elsewhere suit the rows that carry the information?

An offset, strata or delayed entry make some rows count for more than others. A calibration on the main data is weighted
to match, and one from elsewhere can't be. It still holds if the substitute is spread alike in both, and is
the same in matched sets of every size.
"""

from collections.abc import Iterable

import numpy as np

from polars_mecor.calibration.calibrate import regression
from polars_mecor.checks.approximation import lost_to_effect
from polars_mecor.checks.check import MATERIAL, Subject
from polars_mecor.errors import AssumptionWarning, roughly
from polars_mecor.methods.regcal.refined import Refiner
from polars_mecor.numerics.arrays import Array, marks
from polars_mecor.numerics.linalg import combine, diagonal, invert
from polars_mecor.rows.model import ErrorProne
from polars_mecor.rows.tiles import Tile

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
        if inputs.family.matched and study.is_external:
            shift, z = _by_size_of_set(subject, refiner, study)
            bias = np.where(z > SIGNIFICANT_Z, np.fmax(bias, shift), bias)
            significant |= z > SIGNIFICANT_Z

        def words(_: int, group: int, name: str = study.substitute, bias: Array = bias) -> str:
            return (
                f"The calibration of {name!r} comes from elsewhere, and doesn't suit the rows that count for most"
                "{groups}. With this offset, these strata or this delayed entry, those rows are not like the ones that "
                f"it was made for, which may move the coefficient by {roughly(bias[group])}. Measure the error "
                "in some of these rows, give its variance with AssumedVariance, or add what sets those rows apart, "
                "such as the age at entry, as a predictor."
            )

        topic = f"unweighted {study.substitute}"
        subject.inputs.problems.warn(AssumptionWarning, significant & (bias > MATERIAL), words, topic=topic)


def _by_size_of_set(subject: Subject, refiner: Refiner, study: ErrorProne) -> tuple[Array, Array]:
    """Give the share by which an external calibration's slope moves if each set counts alike, and the move's z.

    Least squares counts a set of k rows k times, and the matched analysis as little as once. With d for a row's
    influence on the slope and s = 1 / k, the move is Σ d (s / s̄ − 1).
    """
    sample, fit = subject.job.samples[study.sample], regression(refiner.inputs, study)
    if (view := sample.totals.layout.views.get(study.subset)) is None:
        return np.zeros(1), np.zeros(1)
    assert fit.root is not None
    of_slope, mean_share = fit.root[..., study.entry], sample.totals.pooled(fit.fitted).means(view.share)

    def summed(stream: Iterable[Tile]) -> Array:
        sums = np.zeros((len(mean_share), 2))
        for tile in (tile for tile in stream if tile.pattern in fit.patterns):
            excess = tile.z[:, view.share] / tile.for_panes(mean_share)[:, None] - 1
            moves = combine(tile.for_panes(of_slope), fit.scores(tile)) * excess
            tile.add_to(sums, np.column_stack([moves.sum(axis=-1), np.vecdot(moves, moves)]))
        return sums

    move, variance = sample.scan(summed).T
    return abs(move / fit.value[:, study.entry]), abs(move) / np.sqrt(variance)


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
