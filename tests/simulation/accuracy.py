"""Coverage with an estimated accuracy: `python -m tests.simulation.accuracy [runs] [inference] [word]`.

Each run draws the main data, and then the sensitivity and the specificity from so many true yeses and as many true
noes. With a word, only the scenarios whose names hold it are run.
"""

import sys
import warnings

import numpy as np

import polars_mecor as pm
from tests.simulation.likelihood import NOTED, SCENARIOS, SENSITIVITY, SPECIFICITY

NAMES = [
    *(f"{family}, AssumedAccuracy" for family in ("linear", "logistic", "Poisson", "Cox")),
    "logistic, AssumedAccuracy of the outcome",
]
COUNTS = (20, 50, 200)


def covers(scenario, frame, inference, **accuracy):
    """Say whether the exposure's interval holds the truth. Give NaN if the fit is refused."""
    outcome = pm.Survival("time", "y") if scenario.family == "cox" else "y"
    if scenario.study is NOTED:
        model = pm.AssumedAccuracy("noted", **accuracy), ["true", "z"]
    else:
        model = outcome, [pm.AssumedAccuracy("told", **accuracy), "z"]
    options = {"n_boot": 199, "seed": 0} if inference == "bootstrap" else {}
    try:
        row = pm.mle(frame, *model, family=scenario.family, inference=inference, **options).row(-2, named=True)
    except pm.MecorError:
        return np.nan
    return np.nan if row["conf_low"] is None else row["conf_low"] < scenario.effect < row["conf_high"]


def measure(scenario, count, runs, inference):
    """Give in percent the coverage of the fits with the counts, the share refused, and the coverage without them.

    The last is from the first 100 runs.
    """
    rng, counted, exact = np.random.default_rng(0), [], []
    for run in range(runs):
        frame = scenario.draw(rng)
        sensitivity, specificity = rng.binomial(count, [SENSITIVITY, SPECIFICITY]) / count
        accuracy = {"sensitivity": sensitivity, "specificity": specificity}
        counted.append(covers(scenario, frame, inference, **accuracy, n_yes=count, n_no=count))
        if run < 100:
            exact.append(covers(scenario, frame, "sandwich", **accuracy))
    return 100 * np.array([np.nanmean(counted), np.isnan(counted).mean(), np.nanmean(exact)])


def main(runs="300", inference="sandwich", word=""):
    warnings.simplefilter("ignore")
    print(f"{'':42}" + "".join(f"{name:>10}" for name in ("count", "coverage", "refused", "as exact")))
    for name in (name for name in NAMES if word in name):
        for count in COUNTS:
            figures = measure(SCENARIOS[name], count, int(runs), inference)
            print(f"{name:42}{count:10}" + "".join(f"{each:10.1f}" for each in figures), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
