"""What the likelihood rests on that other methods don't: Poisson counts, and strata with many events."""

import numpy as np

from polars_mecor.core.algebra.arrays import Array
from polars_mecor.core.estimators.likelihood.climb import CONVERGED
from polars_mecor.core.estimators.likelihood.problem import Found
from polars_mecor.core.scan.held import HeldSample
from polars_mecor.core.stages.inputs import Inputs

DISPERSED = 1.15
PLAIN_Z = 4
BIAS_PER_STRATUM = 17
"""In simulations, a coefficient lost this much, times the share of information that the error hides, over the events in
a stratum."""
WARNED_BIAS = 0.03
REFUSED_BIAS = 0.1


def dispersion(inputs: Inputs, found: Found) -> tuple[Array, str]:
    """The likelihood reads any variation beyond a Poisson count's as the work of the true value."""
    squares, information, variance = np.moveaxis(found.dispersion, -1, 0)
    plain = abs(squares - information) > PLAIN_Z * np.sqrt(variance)
    large = abs(np.log(squares / information)) > np.log(DISPERSED)
    return (plain & large).any(axis=0), (
        f"The counts in {inputs.model.outcome_name!r} vary more, or less, than a Poisson model allows{{groups}}, even "
        "with the error. The likelihood puts that down to the true value, which biases its coefficient. Use regcal or "
        "debias, which need only the mean to be right."
    )


def small_strata(inputs: Inputs, found: Found, rows: HeldSample) -> tuple[Array, str]:
    """Each stratum's baseline hazard takes up some of the variation in risk that the true values cause.

    With no error the information in the linear predictor would be the number of events, and there would be no bias.
    """
    model, batch = inputs.model, inputs.totals.batch
    events = np.flatnonzero(rows.z[model.outcome])
    group = rows.group[events]
    strata = np.bincount(np.unique([group, rows.z[model.stratum, events]], axis=1)[0].astype(np.intp), minlength=batch)
    counts = np.bincount(group, minlength=batch)
    hidden = 1 - found.dispersion[..., 1] / np.bincount(group, rows.weight[events], batch)
    bias = np.where(found.status == CONVERGED, BIAS_PER_STRATUM * hidden * (strata - 1) / counts, 0)
    remedy = "Merge strata, make them a predictor, or use regcal."
    inputs.problems.flag(
        bias > REFUSED_BIAS,
        lambda _, member: (
            f"The strata are too small for the likelihood: with {counts[member] / strata[member]:.3g} events in each, "
            f"their baseline hazards would take up much of the effect. {remedy}"
        ),
    )
    return ((bias > WARNED_BIAS) & ~inputs.problems.failed).any(axis=0), (
        f"The strata have few events for the likelihood{{groups}}. Their baseline hazards take up some of the effect, "
        f"so the coefficient may be {WARNED_BIAS:.0%} to {REFUSED_BIAS:.0%} too small. {remedy}"
    )
