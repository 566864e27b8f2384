"""A file or a folder for each verb. Each declares, in its own `METHODS`, what it supports.

`regcal` calls `mle` for a large effect, and `mle` checks itself against `regcal`. That second link is made here.
"""

from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from polars_mecor.contract import Job, Method
from polars_mecor.fitting.inputs import Inputs
from polars_mecor.fitting.quantities import Quantity, Values
from polars_mecor.fitting.roots import Solver
from polars_mecor.methods import debias, mle, moments, regcal, simex
from polars_mecor.methods.mle.estimate import estimate
from polars_mecor.methods.regcal import standard
from polars_mecor.methods.regcal.refined import Refiner
from polars_mecor.numerics.arrays import Array


def _refined(inputs: Inputs, job: Job) -> Quantity:
    """Give the coefficients of refined regression calibration in every scenario, and NaN where there are none."""
    n_scenarios, fits = inputs.model.n_scenarios, []
    for scenario in range(n_scenarios):
        own = inputs.of_scenario(scenario, Solver(copy(inputs.fitter), list(job.samples), job.remote))
        refiner = Refiner(own, standard.estimate(own, job))
        if refiner.kinds().any():
            refined = refiner.correction().coefficients
            fits.append((refined, (np.arange(n_scenarios) == scenario)[:, None] & ~own.problems.failed))

    def coefficients(at: Values) -> Array:
        value = np.full(inputs.model.n_terms, np.nan)
        for refined, found in fits:
            value = np.where(found[..., None], refined(at), value)
        return value

    return coefficients


_CHECKED = replace(mle.CONTINUOUS, estimate=partial(estimate, from_means=_refined))

METHODS: tuple[Method, ...] = (
    *debias.METHODS,
    *regcal.METHODS,
    *moments.METHODS,
    *(_CHECKED if method is mle.CONTINUOUS else method for method in mle.METHODS),
    *simex.METHODS,
)
