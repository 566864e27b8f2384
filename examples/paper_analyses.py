"""The analyses of the mecor paper (Nab et al. 2021), on this package's simulated data. Every true slope is 0.5."""

import polars_mecor as pm
from polars_mecor import datasets


def show(title, result):
    row = result.row(1, named=True)
    interval = f"{row['conf_low']:.3f} to {row['conf_high']:.3f}"
    print(f"{title:42} naive {row['naive_estimate']:.3f}  corrected {row['estimate']:.3f}  ({interval})")


# An internal validation study, with every kind of interval.
cohort, predictors = datasets.covariate_validation(), [pm.Validation("x_star", reference="x"), "z"]
print(
    pm.fit(
        cohort, "y", predictors, inference=["sandwich", "delta", "zerovar", "fieller", "bootstrap"], seed=1
    ).summary(),
    "\n",
)
for method in "standard", "validation", "efficient":
    show(f"Validation, {method}", pm.regcal(cohort, "y", predictors, method=method))

# Error in the outcome: the same in everyone, then different in each arm of a trial.
show("Outcome validation", pm.moments(datasets.outcome_validation(), pm.Validation("y_star", "y"), ["x", "z"]))
by_arm = pm.Validation("y_star", "y", differential="x")
show("Differential outcome error", pm.moments(datasets.differential_outcome(), by_arm, "x"))

# Replicates, and a calibration study.
repeated = [pm.Replicates(["x_1", "x_2", "x_3"]), "z"]
show("Replicates, standard", pm.regcal(datasets.replicates(), "y", repeated))
show("Replicates, maximum likelihood", pm.mle(datasets.replicates(), "y", repeated))
calibrated = [pm.Calibration("x_star", ["x_1", "x_2"]), "z"]
show("Calibration, efficient", pm.regcal(datasets.covariate_calibration(), "y", calibrated, method="efficient"))

# External validation.
main, other = datasets.external_covariate()
show("External, covariate", pm.regcal(main, "y", [pm.External("x_star", "x", other), "z"]))
main, other = datasets.external_outcome()
show("External, outcome", pm.moments(main, pm.External("y_star", "y", other), ["x", "z"]))

# Sensitivity analyses.
guess = pm.AssumedModel("x_star", {"Intercept": 0, "x_star": 0.55, "z": 0.2})
show("Assumed calibration model", pm.regcal(cohort, "y", [guess, "z"]))
grid = pm.regcal(cohort, "y", [pm.AssumedVariance("x_star", [0.4, 0.6, 0.8]), "z"])
for (variance,), result in grid.group_by("variance", maintain_order=True):
    show(f"Assumed error variance {variance}", result)
