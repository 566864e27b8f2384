"""The calls that the study makes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import polars_mecor as pm

from .worlds import CONDITIONS, CORRELATION

SIMEX_DRAWS = 10
QUADRATIC = {"method": "simex", "extrapolant": "quadratic"}


@dataclass(frozen=True)
class Estimator:
    name: str
    side: str
    study: Callable
    """From the condition and, for External, one run's external data: a study, or a list of them."""
    options: dict = field(default_factory=dict)
    external: bool = False
    consistent: bool = True
    """False if it leaves some bias by design."""

    def __post_init__(self):
        self.options.setdefault("method", "standard")

    @property
    def family(self):
        return self.options.get("family", "gaussian")

    def model(self, condition, external=None):
        study = self.study(condition, external)
        if self.side != "covariate":
            return study, ["arm"] if self.side == "trial" else ["x", "z"]
        outcomes = {"gaussian": "y", "binomial": "ill", "poisson": "visits", "cox": pm.Survival("time", "died")}
        return outcomes[self.family], [*study, "z"] if isinstance(study, list) else [study, "z"]


def fixed(study):
    return lambda condition, external: study


def true_calibration(condition, _):
    covariance = np.array([[1 + condition.error_variance, CORRELATION], [CORRELATION, 1]])
    slope, on_z = np.linalg.solve(covariance, [1, CORRELATION])
    return pm.AssumedModel("w", {"Intercept": 0, "w": slope, "z": on_z})


def methods(label, side, study, *names):
    return [Estimator(f"{label}, {name}", side, fixed(study), {"method": name}) for name in names]


VALIDATION, REPLICATES = pm.Validation("s", "x"), pm.Replicates(["w", "w2", "w3"])
CALIBRATION = pm.Calibration("s", ["w2", "w3"])
TWO = [VALIDATION, pm.Replicates(["v", "v2"])]
BY_ARM = {"Intercept": 0, "q": 1, "arm": 0.5, "q:arm": 0.2}

LINEAR = [
    *methods("Validation", "covariate", VALIDATION, "standard", "validation", "efficient"),
    *methods("Replicates", "covariate", REPLICATES, "standard", "blup", "mle"),
    Estimator("Replicates, simex", "covariate", fixed(REPLICATES), {"method": "simex"}),
    Estimator("Replicates, simex (quadratic)", "covariate", fixed(REPLICATES), QUADRATIC, consistent=False),
    *methods("Calibration", "covariate", CALIBRATION, "standard", "efficient"),
    Estimator(
        "Calibration, efficient (regcal)",
        "covariate",
        fixed(CALIBRATION),
        {"method": "efficient", "internal": "regcal"},
    ),
    Estimator("External", "covariate", lambda _, data: pm.External("s", "x", data), external=True),
    Estimator("AssumedModel", "covariate", true_calibration),
    Estimator("AssumedVariance, variance", "covariate", lambda c, _: pm.AssumedVariance("w", c.error_variance)),
    Estimator(
        "AssumedVariance, reliability", "covariate", lambda c, _: pm.AssumedVariance("w", reliability=c.reliability)
    ),
    *methods("Two covariates", "covariate", TWO, "standard"),
    *methods("Two covariates", "covariate", [REPLICATES, pm.Replicates(["v", "v2"])], "blup"),
    *methods("Outcome Validation", "outcome", pm.Validation("q", "y"), "standard", "efficient"),
    *methods("Outcome Calibration", "outcome", pm.Calibration("q", ["y1", "y2"]), "standard", "efficient"),
    Estimator("Outcome External", "outcome", lambda _, data: pm.External("q", "y", data), external=True),
    Estimator("Outcome AssumedModel", "outcome", fixed(pm.AssumedModel("q", {"Intercept": 2, "q": 0.7}))),
    *methods("Differential Validation", "trial", pm.Validation("q", "y", differential="arm"), "standard", "efficient"),
    *methods(
        "Differential Calibration",
        "trial",
        pm.Calibration("q", ["y1", "y2"], differential="arm"),
        "standard",
        "efficient",
    ),
    Estimator(
        "Differential External", "trial", lambda _, data: pm.External("q", "y", data, differential="arm"), external=True
    ),
    Estimator("Differential AssumedModel", "trial", fixed(pm.AssumedModel("q", BY_ARM, differential="arm"))),
]
NONLINEAR = [
    Estimator(
        f"{family}: {name}",
        "covariate",
        fixed(study),
        {"family": family, **options},
        consistent="quadratic" not in name,
    )
    for family in ("binomial", "poisson", "cox")
    for name, study, options in [
        ("Validation, standard", VALIDATION, {}),
        ("Validation, validation", VALIDATION, {"method": "validation"}),
        ("Replicates, blup", REPLICATES, {"method": "blup"}),
        ("Two covariates, standard", TWO, {}),
        ("Replicates, simex", REPLICATES, {"method": "simex", "n_sim": SIMEX_DRAWS}),
        ("Replicates, simex (quadratic)", REPLICATES, QUADRATIC | {"n_sim": SIMEX_DRAWS}),
    ]
]
DEFAULTS = [
    Estimator(f"{family}: {name}, regcal", "covariate", study, {"family": family, "method": "regcal"})
    for family in ("binomial", "poisson", "cox")
    for name, study in [
        ("Validation", fixed(VALIDATION)),
        ("Replicates", fixed(REPLICATES)),
        ("AssumedVariance", lambda condition, _: pm.AssumedVariance("w", condition.error_variance)),
    ]
]
SELECTED = [
    (estimator, CONDITIONS[name]) for estimator in DEFAULTS for name in ("moderate", "moderate, noisy", "large")
]
SELECTED += [
    (Estimator(f"{label}, {method}", side, fixed(study), {"family": family, "method": method}), CONDITIONS[condition])
    for label, side, study, family, conditions, names in [
        ("Validation", "covariate", VALIDATION, "gaussian", ["base", "uneven", "skewed"], ["debias", "mle"]),
        ("Outcome Validation", "outcome", pm.Validation("q", "y"), "gaussian", ["base", "small"], ["debias"]),
        ("binomial: Validation", "covariate", VALIDATION, "binomial", ["moderate", "large"], ["debias", "mle"]),
        ("cox: Validation", "covariate", VALIDATION, "cox", ["large"], ["debias", "mle"]),
    ]
    for condition in conditions
    for method in names
]
"""Slow estimators, each paired with only some conditions."""
