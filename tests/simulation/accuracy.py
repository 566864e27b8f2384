"""Coverage with an estimated accuracy.

Each run draws the main data, and then the sensitivity and the specificity from so many true yeses and as many true
noes.
"""

import warnings

import numpy as np

import polars_mecor as pm
from tests.simulation.likelihood import NOTED, SCENARIOS, SENSITIVITY, SPECIFICITY

NAMES = [
    *(f"{family}, AssumedAccuracy" for family in ("linear", "logistic", "Poisson", "Cox")),
    "logistic, AssumedAccuracy of the outcome",
]
COUNTS = (20, 50, 200)


def covers(scenario, frame, **accuracy):
    """Say whether the exposure's interval holds the truth. Give NaN if the fit is refused."""
    outcome = pm.Survival("time", "y") if scenario.family == "cox" else "y"
    if scenario.study is NOTED:
        model = pm.AssumedAccuracy("noted", **accuracy), ["true", "z"]
    else:
        model = outcome, [pm.AssumedAccuracy("told", **accuracy), "z"]
    try:
        with warnings.catch_warnings(action="ignore"):
            row = pm.mle(frame, *model, family=scenario.family).row(-2, named=True)
    except pm.MecorError:
        return np.nan
    return np.nan if row["conf_low"] is None else row["conf_low"] < scenario.effect < row["conf_high"]


def measure(scenario, count, runs):
    """Give in percent the coverage of the fits with the counts, the share refused, and the coverage without them.

    The last is from the first 100 runs.
    """
    rng, counted, exact = np.random.default_rng(0), [], []
    for run in range(runs):
        frame = scenario.draw(rng)
        sensitivity, specificity = rng.binomial(count, [SENSITIVITY, SPECIFICITY]) / count
        accuracy = {"sensitivity": sensitivity, "specificity": specificity}
        counted.append(covers(scenario, frame, **accuracy, n_yes=count, n_no=count))
        if run < 100:
            exact.append(covers(scenario, frame, **accuracy))
    return 100 * np.array([np.nanmean(counted), np.isnan(counted).mean(), np.nanmean(exact)])


def results(runs=300):
    for name in NAMES:
        for count in COUNTS:
            coverage, refused, as_exact = measure(SCENARIOS[name], count, runs)
            row = {"scenario": name, "count": count, "runs": runs}
            yield row | {"coverage": coverage, "refused": refused, "coverage_as_exact": as_exact}
