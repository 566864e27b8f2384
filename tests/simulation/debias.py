"""Coverage, cost and forecasts of `debias`.

A run has 1,000 rows (4,000 for the forecasts) and the terms x and z. The figures are for x. Runs are fitted as groups.
The limits have designs of their own.
"""

import warnings
from functools import partial
from itertools import product

import numpy as np
import polars as pl
from scipy.special import expit

import polars_mecor as pm

EFFECT = 0.5
FAMILIES = ["gaussian", "binomial", "poisson", "cox"]
ERRORS = ["differential", "uneven", "correlated", "within", "probability"]
BATCH = 250


def outcomes(rng, family, predictor):
    """The true columns, and a standardised summary of them."""
    if family == "cox":
        time, censored = rng.exponential(np.exp(-predictor)), rng.uniform(0, 2.5, predictor.shape)
        columns = {"time": np.minimum(time, censored), "y": 1.0 * (time <= censored)}
    elif family == "binomial":
        columns = {"y": 1.0 * (rng.random(predictor.shape) < expit(predictor - 0.4))}
    elif family == "poisson":
        columns = {"y": 1.0 * rng.poisson(np.exp(predictor))}
    else:
        columns = {"y": predictor + rng.standard_normal(predictor.shape)}
    return columns, (columns["y"] - columns["y"].mean()) / columns["y"].std()


def mismeasured(rng, family, true, shared):
    """The outcome's substitutes, whose errors go with `shared`."""
    y, error = true["y"], 0.7 * shared + 0.7 * rng.standard_normal(shared.shape)
    if family == "gaussian":
        return {"y_star": y + 0.6 * error}
    if family == "poisson":
        return {"y_star": np.maximum(y + np.rint(0.7 * error), 0)}
    flipped = {"y_star": np.where(abs(error) > 1.3, 1.0 * (error > 0), y)}
    return flipped | ({"time_star": true["time"] * np.exp(-0.3 * error)} if family == "cox" else {})


def chosen(rng, error, signal, size):
    """Each row's cell, its chance, and whether it is validated. On the outcome, a high one is three times as likely."""
    high = signal > (0.5 if error in ("within", "probability") else np.inf)
    chance = np.where(high, 3.0, 1.0)
    chance *= size / chance.sum(axis=1, keepdims=True)
    draw = rng.random(signal.shape)
    if error == "probability":
        return high, chance, draw < chance
    rank = (draw + high).argsort(axis=1).argsort(axis=1) - high * (~high).sum(axis=1, keepdims=True)
    wanted = np.rint((chance * high).sum(axis=1, keepdims=True))
    return high, chance, rank < np.where(high, wanted, size - wanted)


def simulate(rng, family, error, size, runs, n=1000, sd=0.6):
    """A frame of so many runs, and the model to fit."""
    z, own, noise = rng.standard_normal((3, runs, n))
    x = 0.4 * z + np.sqrt(0.84) * own
    true, signal = outcomes(rng, family, EFFECT * x + 0.3 * z)
    if error == "uneven":
        w = x - 0.15 * x**2 + 0.5 * np.exp(0.4 * x) * noise
    else:
        w = x + sd * noise + (0 if error in ("textbook", "correlated") else 0.3 * signal)
    high, chance, inside = chosen(rng, error, signal, size)
    columns = {"run": np.indices(x.shape)[0], "z": z, "w": w, "high": high, "chance": chance, "x": x} | true
    hidden, drawn = ["x"], {"within": {"within": "high"}, "probability": {"probability": "chance"}}.get(error, {})
    parts = {name: name for name in true}
    if error == "correlated":
        columns |= mismeasured(rng, family, true, noise)
        hidden, parts = ["x", *true], {name: pm.Validation(f"{name}_star", name) for name in true}
    columns |= {name: np.where(inside, columns[name], np.nan) for name in hidden}
    frame = pl.DataFrame({name: values.ravel() for name, values in columns.items()}).fill_nan(None)
    outcome = pm.Survival(parts["time"], parts["y"]) if family == "cox" else parts["y"]
    return frame, {"outcome": outcome, "predictors": [pm.Validation("w", "x", **drawn), "z"], "family": family}


def repeated(work, runs, *condition, seed=0, **settings):
    """The rows for x of what `work` makes of each batch of runs."""
    rng, found = np.random.default_rng([seed, *str(condition).encode()]), []
    for start in range(0, runs, BATCH):
        frame, model = simulate(rng, *condition, min(BATCH, runs - start), **settings)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.MecorWarning)
            found.append(work(frame, model | {"by": "run"}).filter(term="x"))
    return pl.concat(found)


def debiased(frame, model):
    return pm.debias(frame, **model)


def covered(table):
    """The share of the fits that were made, and the number refused."""
    return ((table["conf_low"] <= EFFECT) & (table["conf_high"] >= EFFECT)).mean(), table["estimate"].null_count()


def coverage(runs=2000):
    for family, size, error in product(FAMILIES, (50, 100, 300), ERRORS):
        share, refused = covered(repeated(debiased, runs, family, error, size))
        row = {"family": family, "validated": size, "condition": error, "runs": runs}
        yield row | {"failed": refused, "coverage": 100 * share}


def cost(runs=500):
    """Where the textbook holds: root mean square errors, as multiples of standard regression calibration's."""

    def compared(frame, model):
        fit = pm.fit(frame, **model, method="debias")
        others = {name: pm.regcal(frame, **model, method=name)["estimate"] for name in ("standard", "validation")}
        return fit.tidy().with_columns(alone=fit.subset()["estimate"], **others)

    for family, reliability in product(FAMILIES, (0.5, 0.8)):
        table = repeated(compared, runs, family, "textbook", 100, sd=np.sqrt(1 / reliability - 1))
        errors = table.select("standard", "validation", debias="estimate", subset_alone="alone") - EFFECT
        sizes = errors.select(pl.all().pow(2).mean().sqrt())
        ratios = sizes.select(pl.exclude("standard") / pl.col("standard")).row(0, named=True)
        yield {"family": family, "reliability": reliability, "runs": runs} | ratios


def forecast_ratio(runs, family, error, pilot=100):
    """The mean forecast from a pilot, over the mean standard error with four times as many rows validated."""

    def forecast(frame, model):
        return pm.fit(frame, **model, method="debias").precision(4 * pilot)

    expected = repeated(forecast, runs, family, error, pilot, n=4000)["std_error"]
    return expected.mean() / repeated(debiased, runs, family, error, 4 * pilot, n=4000)["std_error"].mean()


def precision(runs=100):
    for family, error in product(FAMILIES, ERRORS):
        yield {"family": family, "condition": error, "runs": runs, "ratio": forecast_ratio(runs, family, error)}


def one_by_one(runs, draw, term, truth, *model, **options):
    """Each run's coverage, which is null if it has no interval, and whether it warned."""
    rng, found = np.random.default_rng(0), []
    for _ in range(runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                row = pm.debias(pl.DataFrame(draw(rng)).fill_nan(None), *model, **options).filter(term=term)
                held = row.select(pl.lit(truth).is_between("conf_low", "conf_high")).item()
            except pm.MecorError:
                held = None
        found.append((held, any(issubclass(each.category, pm.MecorWarning) for each in caught)))
    return pl.DataFrame(found, {"held": pl.Boolean, "warned": pl.Boolean}, orient="row")


def screened(rng):
    """A prevalence of 5% in 5,000 rows, with sensitivity 0.8 and specificity 0.98, and 100 validated of each class."""
    y = rng.random(5000) < 0.05
    said = rng.random(5000) < np.where(y, 0.8, 0.02)
    return {"said": said, "y": np.where(np.where(said, said.cumsum(), (~said).cumsum()) <= 100, y, np.nan)}


def skewed(rng, slope, size):
    """A lognormal outcome in 2,000 rows."""
    x, z, residual, error = rng.standard_normal((4, 2000))
    seen = np.where(np.arange(2000) < size, x, np.nan)
    return {"y": np.exp(slope * x + residual), "w": x + 0.7 * error, "x": seen, "z": z}


def rare_levels(rng):
    """Three levels of 2% each, with 300 of 3,000 rows validated. They have no effect."""
    x, residual, error = rng.standard_normal((3, 3000))
    site, seen = rng.choice(list("abcd"), 3000, p=[0.94, 0.02, 0.02, 0.02]), np.where(np.arange(3000) < 300, x, np.nan)
    return {"y": EFFECT * x + residual, "w": x + 0.7 * error, "x": seen, "site": site}


def limits(runs=500):
    x, label = pm.Validation("w", "x"), pm.Validation("said", "y", within="said")
    found = {"prevalence": one_by_one(runs, screened, "Intercept", np.log(0.05 / 0.95), label, family="binomial")}
    for slope, size in product((0.5, 1), (300, 2000)):
        draw, truth = partial(skewed, slope=slope, size=size), slope * np.exp((slope**2 + 1) / 2)
        found[f"exp({slope} x + e), {size} validated"] = one_by_one(runs, draw, "x", truth, "y", [x, "z"])
    for term, truth in {"x": EFFECT, "site[d]": 0}.items():
        found[f"rare levels, {term}"] = one_by_one(runs, rare_levels, term, truth, "y", [x, "site"])
    for name, table in found.items():
        held, warned = pl.col("held"), pl.col("warned")
        shares = table.select(
            coverage=held.mean(),
            no_interval=held.is_null().mean(),
            warned=warned.mean(),
            coverage_if_not_warned=held.filter(~warned).mean(),
        )
        yield {"case": name, "runs": runs} | (100 * shares).row(0, named=True)
