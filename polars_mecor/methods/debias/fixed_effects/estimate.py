"""`debias` in a linear model with absorbed fixed effects.

Most strata have no validated row, so their indicators can't be raked on. But the fit within strata needs only the true
values' cross-products within them. `cross_products.py` estimates those, whatever the error, and `variance.py` and
`floor.py` the uncertainty. The refusals and warnings are here.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from polars_mecor.contract import WEAK_F, Correction, ErrorModel, Job
from polars_mecor.errors import FragileEstimateWarning, NonRandomSubsetWarning, WeakCalibrationWarning
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.inference.clusters.cells import CutCells, cells_of
from polars_mecor.methods.debias.calibration import calibration
from polars_mecor.methods.debias.checks import WHERE, validated_patterns
from polars_mecor.methods.debias.fixed_effects.cross_products import WithinFit
from polars_mecor.methods.debias.fixed_effects.floor import least_covariances
from polars_mecor.methods.debias.fixed_effects.variance import sandwich
from polars_mecor.methods.debias.variance import DesignVariance
from polars_mecor.rows.held import HeldSample

FEWEST_ROWS = 10
"""A subset needs this many rows, and two more for each error-prone term. With under twice that there is a warning."""
FEWEST_PAIRS = 3
"""With fewer pairs of validated rows that share a stratum, an error-prone covariate gets a warning."""
SMALL = "The validation subset is very small{groups}, so the interval may be unreliable. Validate more rows."
WEAK = (
    "The subset barely shows that a true covariate varies within strata{groups}. The correction divides by that "
    "variation, so the interval can mislead. Validate more rows, in pairs from one stratum, or absorb a coarser factor."
)
UNPAIRED = (
    "Hardly any validated rows share a stratum{groups}, so they can't show how much of a covariate's error is common "
    "to a stratum. The interval is wide to allow for that. Validate rows in pairs from one stratum, or whole strata."
)
TOGETHER = (
    "The validated rows of a stratum are more alike than its other rows{groups}, as when whole documents of an outlet "
    "were checked. That biases the estimate. Give whatever was drawn whole as cluster=."
)


def estimate(inputs: Inputs, job: Job) -> Correction:
    """Estimate each group's cross-products of the true values within strata, and solve them for the coefficients."""
    value = np.full((inputs.totals.batch, inputs.model.n_terms), np.nan)
    correction = Correction(coefficients=lambda at: value, naive=inputs.uncorrected, error=ErrorModel.unknown(inputs))
    if inputs.resampled:
        return correction  # A resample of the totals is for the naive fit alone.

    rows = HeldSample.gather(job.samples[0], None, canonical=False, patterns=validated_patterns(inputs))
    fits = _fit_groups(inputs, rows, cells_of(job.samples[0]))
    for number, fit in fits.items():
        value[number] = fit.value
    for study in inputs.model.studies:
        inputs.design(study).rows = rows
    covariance = partial(sandwich, inputs, job.samples[0], fits)
    return replace(
        correction,
        variance=DesignVariance(covariance, partial(least_covariances, inputs, fits)),
        report=cache(partial(calibration, inputs, job, rows)) if job.detailed else None,
    )


def _fit_groups(inputs: Inputs, rows: HeldSample, cut: CutCells | None) -> dict[int, WithinFit]:
    """Fit each group that can be fitted. Flag the others, and warn of those with a thin subset."""
    problems, model = inputs.problems, inputs.model
    n_validated = np.bincount(rows.group, minlength=inputs.totals.batch)
    n_prone = model.n_terms - len(model.error_free) + model.error_in_outcome
    least = FEWEST_ROWS + 2 * n_prone
    problems.flag(
        n_validated < least,
        lambda _, group: (
            f"Too few rows {WHERE}: {n_validated[group]}, and debias needs at least {least} for this model (and many "
            "more to be precise). Validate more rows."
        ),
    )
    fits = {
        number: WithinFit(inputs, number, rows.take(rows.span(number)), cut)
        for number in np.flatnonzero(~problems.all_failed).tolist()
    }
    singular, unpaired, weak, alike = np.zeros((4, inputs.totals.batch), bool)
    for number, fit in fits.items():
        singular[number], unpaired[number] = fit.singular, fit.n_pairs < FEWEST_PAIRS
        weak[number], alike[number] = fit.f_statistic < WEAK_F, fit.too_alike()
    problems.flag(
        singular,
        "The validation subset leaves the true values no variation within strata: a reference is constant within "
        "them or collinear with the other terms, or too few rows were validated to tell. Validate more rows, in pairs "
        "from one stratum if you can, or absorb a coarser factor.",
    )
    problems.warn(FragileEstimateWarning, n_validated < 2 * least, SMALL)
    problems.warn(FragileEstimateWarning, unpaired & (len(model.error_free) < model.n_terms), UNPAIRED)
    problems.warn(NonRandomSubsetWarning, alike & (len(model.error_free) < model.n_terms), TOGETHER)
    problems.warn(WeakCalibrationWarning, weak & ~unpaired, WEAK)
    return {number: fit for number, fit in fits.items() if not fit.singular}
