"""Warn of two covariates whose errors' covariance can't be estimated, where taking it as 0 may bias them."""

from itertools import combinations

import numpy as np

from polars_mecor.checks.check import MATERIAL, Subject
from polars_mecor.errors import AssumptionWarning

CORRELATED_T = 2.6
"""Two substitutes are significantly correlated if their t statistic is above this, which is about the 1% level."""


def warn_of_unpaired(subject: Subject) -> None:
    """Warn of two correlated covariates that no row has together on two occasions.

    Errors that are correlated correlate their substitutes, so substitutes that aren't correlated need no warning.
    """
    inputs, model = subject.inputs, subject.inputs.model
    if "exchangeable" not in subject.method.assumes:
        return
    for a, b in combinations(model.studies, 2):
        if {a.kind, b.kind} not in ({"Replicates"}, {"Replicates", "AssumedVariance"}):
            continue
        shared = model.shared_occasions.get((a.entry, b.entry))
        unpaired = inputs.totals.pooled(inputs.totals.patterns(shared[0], 2) if shared else []).rows == 0
        fit = subject.on_terms(inputs.terms[a.entry], a, [a.entry])
        f = fit.f_statistic(np.eye(model.n_terms)[b.entry])
        partial_r_squared = f / (f + fit.df)
        inputs.problems.warn(
            AssumptionWarning,
            unpaired & (f > CORRELATED_T**2) & (partial_r_squared > MATERIAL**2),
            f"No row has both {a.name!r} and {b.name!r} on two occasions{{groups}}, so their errors' covariance can't "
            "be estimated, and was taken as 0. The two are correlated, and if their errors are too, both coefficients "
            "are biased. With Replicates of both, regcal with no method= needs no such covariance.",
        )
