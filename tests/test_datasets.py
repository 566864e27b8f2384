import pytest

import polars_mecor as pm
from polars_mecor import datasets

MODELS = {
    "covariate_validation": lambda _: ("y", [pm.Validation("x_star", "x"), "z"]),
    "replicates": lambda _: ("y", [pm.Replicates(["x_1", "x_2", "x_3"]), "z"]),
    "covariate_calibration": lambda _: ("y", [pm.Calibration("x_star", ["x_1", "x_2"]), "z"]),
    "external_covariate": lambda other: ("y", [pm.External("x_star", "x", other), "z"]),
    "outcome_validation": lambda _: (pm.Validation("y_star", "y"), ["x", "z"]),
    "outcome_calibration": lambda _: (pm.Calibration("y_star", ["y_1", "y_2"]), ["x", "z"]),
    "differential_outcome": lambda _: (pm.Validation("y_star", "y", differential="x"), "x"),
    "external_outcome": lambda other: (pm.External("y_star", "y", other), ["x", "z"]),
    "predicted_labels": lambda _: (pm.Validation("y_star", "y"), ["x", "z"]),
}
OPTIONS = {"predicted_labels": {"method": "debias", "family": "binomial"}}


@pytest.mark.parametrize("name", sorted(set(datasets.__all__) - {"true_coefficients"}))
def test_correction_finds_the_truth_that_the_naive_fit_misses(name):
    def simulate(seed):
        frames = getattr(datasets, name)(50_000, effect=0.8, seed=seed)
        return frames if isinstance(frames, tuple) else (frames, None)

    main, other = simulate(0)
    assert main.equals(simulate(0)[0]) and not main.equals(simulate(1)[0])
    table = pm.fit(main, *MODELS[name](other), **OPTIONS.get(name, {})).tidy()
    for row, true in zip(table.iter_rows(named=True), datasets.true_coefficients(0.8).values(), strict=False):
        assert abs(row["estimate"] - true) < 4 * row["std_error"]
    assert abs(table["naive_estimate"][1] - 0.8) > 10 * table["std_error"][1]


def test_impossible_settings():
    with pytest.raises(pm.MecorError, match="reliability=0"):
        datasets.replicates(reliability=0)
