"""Estimators with no reference case, against dense versions written here."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import polars_mecor as pm
from tests.helpers import BY_ARM, CALIBRATION, OTHERS, PEOPLE, REPLICATES, VALIDATION, arrays, least_squares, tidy

y, z, x, s, w, v, u, arm, q = arrays(PEOPLE, "y z x s w v u arm q")
REPEATS = np.column_stack(arrays(PEOPLE, "w w2 w3"))
N = len(y)


def slope_of(function, at):
    steps = 1e-6 * np.eye(len(at))
    return np.column_stack([(function(at + step) - function(at - step)) / 2e-6 for step in steps])


def divided(naive, calibration):
    """Regression calibration of term 1, with its delta-method covariance."""

    def correct(both):
        beta, lam = np.split(both, 2)
        matrix = np.eye(len(lam))
        matrix[1] = lam
        return beta @ np.linalg.inv(matrix)

    both = np.concatenate([naive[0], calibration[0]])
    first, second = np.split(slope_of(correct, both), 2, axis=1)
    return correct(both), first @ naive[1] @ first.T + second @ calibration[1] @ second.T


def agrees(table, estimate, covariance=None):
    assert_allclose(table["estimate"], estimate, rtol=1e-7)
    if covariance is not None:
        assert_allclose(table["std_error"], np.sqrt(np.diag(covariance)), rtol=1e-6)


def test_unequal_numbers_of_later_replicates_use_their_mean():
    later = PEOPLE.select(pl.mean_horizontal("w2", "w3")).to_series().to_numpy()
    agrees(tidy(PEOPLE, "replicates", inference="delta"), *divided(least_squares(y, w, z), least_squares(later, w, z)))


def test_validation_method_delta_adds_the_calibration():
    calibration, covariance = least_squares(x, s, z)

    def refit(lam):
        return least_squares(y, np.where(np.isnan(x), lam[0] + lam[1] * s + lam[2] * z, x), z)

    jacobian = slope_of(lambda lam: refit(lam)[0], calibration)
    estimate, own = refit(calibration)
    agrees(tidy(PEOPLE, "validation method", inference="delta"), estimate, own + jacobian @ covariance @ jacobian.T)


def test_efficient_calibration_with_internal_regcal():
    frame = PEOPLE.with_columns(pl.when(pl.col("w3").is_not_null()).then("w2").alias("w2"))
    first, second = arrays(frame, "w2 w3")
    standard = divided(least_squares(y, s, z), least_squares((first + second) / 2, s, z))
    inside = ~np.isnan(first)
    internal = divided(*(least_squares(each[inside], first[inside], z[inside]) for each in (y, second)))
    precisions = [np.linalg.inv(covariance) for _, covariance in (standard, internal)]
    pooled = np.linalg.inv(sum(precisions))
    table = pm.regcal(frame, "y", [CALIBRATION, "z"], method="efficient", internal="regcal", inference="delta")
    agrees(table, pooled @ (precisions[0] @ standard[0] + precisions[1] @ internal[0]), pooled)


@pytest.mark.parametrize("form", ["matrix", "mapping", "frame", "pandas"])
def test_assumed_model_with_vcov_is_the_external_fit(form):
    coef, vcov = least_squares(*arrays(OTHERS, "x s z"))
    names, order = ["Intercept", "s", "z"], [2, 0, 1]
    frame = pl.DataFrame(vcov, schema=names).with_columns(term=pl.Series(names))
    given = {
        "matrix": vcov[np.ix_(order, order)],
        "mapping": {a: dict(zip(names, row, strict=True)) for a, row in zip(names, vcov, strict=True)},
        "frame": frame[[1, 2, 0]],
        "pandas": frame[[1, 2, 0]].to_pandas().set_index("term"),
    }[form]
    study = pm.AssumedModel("s", {names[j]: coef[j] for j in order}, vcov=given)
    agrees(pm.regcal(PEOPLE, "y", [study, "z"], inference="delta"), *divided(least_squares(y, s, z), (coef, vcov)))
    known = pm.regcal(PEOPLE, "y", [pm.AssumedModel("s", study.coef), "z"])["std_error"].to_numpy()
    added = np.diag(divided((least_squares(y, s, z)[0], 0 * vcov), (coef, vcov))[1])
    assert_allclose(pm.regcal(PEOPLE, "y", [study, "z"])["std_error"], np.sqrt(known**2 + added), rtol=1e-6)


def by_moments(terms, error):
    covariance = np.cov([*terms, y])
    slopes = np.linalg.solve(covariance[:-1, :-1] - error, covariance[:-1, -1])
    return np.array([y.mean() - np.mean(terms, axis=1) @ slopes, *slopes])


def test_reliability_and_row_variances():
    agrees(tidy(PEOPLE, "assumed reliability"), by_moments([w, z], np.diag([0.25 * w.var(ddof=1), 0])))
    agrees(tidy(PEOPLE, "row variances"), by_moments([w, z], np.diag([PEOPLE["w_variance"].mean(), 0])))


def test_correlated_assumed_errors():
    predictors = [pm.AssumedVariance("w", 0.36), "z", pm.AssumedVariance("v", 0.25, correlation={"w": 0.4})]
    agrees(
        pm.regcal(PEOPLE, "y", predictors),
        by_moments([w, z, v], np.array([[0.36, 0, 0.12], [0, 0, 0], [0.12, 0, 0.25]])),
    )


def test_two_validated_covariates_delta_has_their_calibrations_covariance():
    """Rosner, Spiegelman and Willett's formula: the calibrations' covariance is Σ ⊗ (T'T)⁻¹."""
    terms, inside = np.column_stack([np.ones(N), s, v, z]), ~np.isnan(x)
    rows = np.array([least_squares(each, s, v, z)[0] for each in (x, u)])
    residuals = (np.array([x, u]) - rows @ terms.T)[:, inside]
    covariance = np.kron(residuals @ residuals.T / (inside.sum() - 4), np.linalg.inv(terms[inside].T @ terms[inside]))
    naive, own = least_squares(y, s, v, z)

    def inverse(flat):
        return np.linalg.inv(np.vstack([[1, 0, 0, 0], flat.reshape(2, 4), [0, 0, 0, 1]]))

    jacobian, matrix = slope_of(lambda flat: naive @ inverse(flat), rows.ravel()), inverse(rows.ravel())
    table = pm.regcal(PEOPLE, "y", [VALIDATION, pm.Validation("v", "u"), "z"], inference="delta")
    agrees(table, naive @ matrix, matrix.T @ own @ matrix + jacobian @ covariance @ jacobian.T)


def test_mixed_kinds_calibrate_on_all_substitutes():
    terms = np.array([s, z, v])
    covariance = np.cov(terms)
    v_calibrated = v.mean() + np.linalg.solve(covariance, covariance[2] - [0, 0, 0.36]) @ (
        terms - terms.mean(axis=1)[:, None]
    )
    x_calibrated = least_squares(x, *terms)[0] @ [np.ones(N), *terms]
    agrees(tidy(PEOPLE, "mixed kinds"), least_squares(y, x_calibrated, z, v_calibrated)[0])


def best_linear_predictions(repeats):
    """Carroll et al. (2006), section 4.4.2. `repeats` has shape (people, occasions, covariates)."""
    k, means = (~np.isnan(repeats[..., 0])).sum(axis=1), np.nanmean(repeats, axis=1)
    within = np.nan_to_num(repeats - means[:, None]).reshape(-1, means.shape[1])
    uu = within.T @ within / (k - 1).sum()
    mu, nu = k @ means / k.sum(), k.sum() - (k**2).sum() / k.sum()
    weighted = (k[:, None] * (means - mu)).T
    xx, xz = (weighted @ (means - mu) - (N - 1) * uu) / nu, weighted @ (z - z.mean())[:, None] / nu
    return np.array(
        [
            mu
            + np.hstack([xx, xz])
            @ np.linalg.solve(
                np.block([[xx + uu / k[i], xz], [xz.T, z.var(ddof=1)]]), [*(means[i] - mu), z[i] - z.mean()]
            )
            for i in range(N)
        ]
    )


def test_blup():
    calibrated = best_linear_predictions(REPEATS[..., None])[:, 0]
    fit = pm.fit(PEOPLE, "y", [REPLICATES, "z"], method="blup")
    agrees(fit.tidy(), least_squares(y, calibrated, z)[0])
    assert_allclose(fit.augment(PEOPLE)["w_calibrated"], calibrated, atol=1e-10)


def test_blup_with_two_covariates():
    frame = PEOPLE.with_columns(pl.when(pl.col("v2").is_not_null()).then("w2").alias("w2"))
    calibrated = best_linear_predictions(np.array([arrays(frame, "w w2"), arrays(frame, "v v2")]).T)
    table = pm.regcal(frame, "y", [pm.Replicates(["w", "w2"]), pm.Replicates(["v", "v2"]), "z"], method="blup")
    agrees(table, least_squares(y, *calibrated.T, z)[0])


def test_unbalanced_mle_maximises_the_restricted_likelihood():
    person, occasion = np.nonzero(~np.isnan(REPEATS[:120]))
    values, design = REPEATS[person, occasion], np.column_stack([np.ones(120), y[:120], z[:120]])[person]

    def profile(log_variances):
        between, within = np.exp(log_variances)
        precision = np.linalg.inv(between * (person[:, None] == person) + within * np.eye(len(person)))
        information = design.T @ precision @ design
        fixed = np.linalg.solve(information, design.T @ precision @ values)
        residual = values - design @ fixed
        return np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[
            1
        ] + residual @ precision @ residual, fixed

    best = optimize.minimize(lambda each: profile(each)[0], [0, -1], method="Nelder-Mead", options={"xatol": 1e-7}).x
    kappa, delta = profile(best)[1], least_squares(y[:120], z[:120])[0]
    variance = ((y[:120] - delta[0] - delta[1] * z[:120]) ** 2).sum() / 118
    slope = kappa[1] * variance / (np.exp(best[0]) + kappa[1] ** 2 * variance)
    others = delta - slope * (kappa[[0, 2]] + kappa[1] * delta)
    assert_allclose(tidy(PEOPLE[:120], "mle")["estimate"], [others[0], slope, others[1]], rtol=1e-5)


def test_mle_warns_at_the_boundary():
    opposed = PEOPLE.with_columns(w=pl.col("y") + pl.col("z") ** 2, w2=pl.col("y") - pl.col("z") ** 2 + 2)
    with pytest.warns(pm.FragileEstimateWarning, match="between-person variance.*zero"):
        pm.mle(opposed, "y", pm.Replicates(["w", "w2"]))


def test_differential_assumed_model_corrects_each_arm():
    control = (q[arm == 0].mean() - BY_ARM["Intercept"]) / BY_ARM["q"]
    treated = (q[arm == 1].mean() - BY_ARM["Intercept"] - BY_ARM["arm"]) / (BY_ARM["q"] + BY_ARM["q:arm"])
    variances = [q[arm == j].var(ddof=1) / ((arm == j).sum() - 1) / (0.7 + 0.05 * j) ** 2 for j in (0, 1)]
    agrees(
        tidy(PEOPLE, "differential assumed", inference="delta"),
        [control, treated - control],
        np.diag(np.cumsum(variances)),
    )


@pytest.mark.parametrize("name", ["differential", "differential calibration", "differential assumed"])
@pytest.mark.parametrize("coded", [pl.col("arm") == 1, pl.col("arm").replace_strict({0: "control", 1: "drug"})])
def test_the_arm_may_be_boolean_or_text(name, coded):
    assert_allclose(tidy(PEOPLE.with_columns(coded), name)["estimate"], tidy(PEOPLE, name)["estimate"], rtol=1e-10)


def test_differential_external_with_a_text_arm():
    def estimate(arms):
        study = pm.External("q", "y_ref", OTHERS.with_columns(arms), differential="arm")
        return pm.moments(PEOPLE.with_columns(arms), study, "arm")["estimate"]

    assert_allclose(estimate(pl.col("arm").replace_strict({0: "a", 1: "b"})), estimate(pl.col("arm")), rtol=1e-10)


def test_fieller_limits_solve_its_inequality_and_may_be_unbounded():
    (naive, naive_variance), (slope, slope_variance) = (
        (b[1], c[1, 1]) for b, c in (least_squares(y, s), least_squares(x, s))
    )
    table = pm.regcal(PEOPLE, "y", VALIDATION, inference="fieller")
    for limit in table.select("conf_low", "conf_high").row(1):
        assert_allclose((naive - limit * slope) ** 2, 1.959963985**2 * (naive_variance + limit**2 * slope_variance))
    assert table.select("std_error", "statistic", "p_value").row(1) == (None, None, None)
    with pytest.warns(pm.WeakCalibrationWarning, match="Fieller"):
        table = pm.regcal(PEOPLE, "y", pm.Validation("years", "x"), inference="fieller", alpha=0.001)
    assert table.select("conf_low", "conf_high").rows() == [(None, None), (-np.inf, np.inf)]


def test_external_levels_that_the_main_data_lack():
    main = PEOPLE.filter(pl.col("site") != "east")

    def design(frame):
        return [*arrays(frame, "s"), *(frame["site"].to_numpy() == level for level in ("north", "south"))]

    calibrated = least_squares(OTHERS["x"].to_numpy(), *design(OTHERS))[0] @ [np.ones(main.height), *design(main)]
    table = pm.regcal(main, "y", [pm.External("s", "x", OTHERS.lazy()), "site"])
    assert table["term"].to_list() == ["Intercept", "x", "site[south]"]
    agrees(table, least_squares(main["y"].to_numpy(), calibrated, design(main)[2])[0])
