"""`mle` warns of true values that are skewed or unevenly spread, and of counts that aren't Poisson."""

import re

import numpy as np
import polars as pl
import pytest

import polars_mecor as pm

STUDIES = ["Replicates(w, w2)", "AssumedVariance(w, 0.64)", "Validation(w, x)"]
OUTCOMES = {"binomial": "ill", "poisson": "count", "cox": "Surv(time, died)"}


def cohort(exposure, slope=0.8, n=8000):
    """z has no effect. The rows with a z of 1 are the likelier to have further measures."""
    rng = np.random.default_rng(0)
    z, normal = rng.integers(0, 2, n), rng.normal(size=n)
    x = {"normal": normal, "skewed": (rng.gamma(2, size=n) - 2) / 2**0.5, "uneven": normal * (0.6 + 0.8 * z)}[exposure]
    w, w2 = x + 0.8 * rng.normal(size=(2, n))
    unseen = np.where(rng.random(n) < 0.2 + 0.2 * z, 0, np.nan)
    wait = rng.exponential(size=n) / np.exp(slope * x)
    columns = {"z": z, "w": w, "w2": w2 + unseen, "x": x + unseen, "time": wait.clip(0, 0.2), "died": wait < 0.2}
    columns |= {"ill": rng.logistic(size=n) < slope * x - 2, "count": rng.poisson(np.exp(slope * x - 1))}
    return pl.DataFrame(columns, nan_to_null=True)


def said(frame, formula, family, **options):
    fit = pm.fit(frame, formula, family=family, method="mle", **options)
    return "\n".join(fit.warnings()["message"]), fit.tidy()


pytestmark = pytest.mark.filterwarnings("ignore::polars_mecor.MecorWarning")


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("study", STUDIES)
def test_each_fault_has_its_own_warning(study, family):
    formula = f"{OUTCOMES[family]} ~ {study} + z"
    normal, skewed, uneven = (said(cohort(each), formula, family)[0] for each in ("normal", "skewed", "uneven"))
    assert "likelihood" not in normal
    assert "is skewed" in skewed and "one spread" not in skewed
    assert "differs with 'z'" in uneven and "is skewed" not in uneven
    assert "Poisson model allows" not in skewed + uneven


@pytest.mark.parametrize("options", [{}, {"cluster": pl.int_range(pl.len()) // 20}, {"weights": 1 + pl.col("z")}])
def test_the_size_of_the_bias_from_an_uneven_spread(options):
    words, table = said(cohort("uneven", n=40_000), "ill ~ Replicates(w, w2) + z", "binomial", **options)
    assert float(re.search(r"by about ([\d.]+)\. ", words)[1]) == pytest.approx(table["estimate"][2], rel=0.4)


def test_skew_that_biases_nothing_is_not_warned_of():
    assert not said(cohort("skewed", slope=0.1), "ill ~ AssumedVariance(w, 0.64) + z", "binomial")[0]


def test_regcal_passes_the_warning_on_where_it_uses_the_likelihood():
    with pytest.warns(pm.AssumptionWarning, match="is skewed.*Use simex"):
        pm.regcal(cohort("skewed", slope=1.5), "Surv(time, died) ~ Replicates(w, w2) + z", family="cox")


@pytest.mark.parametrize("frailty", [0, 0.5])
def test_counts_whose_error_goes_with_the_offset(frailty):
    rng, n = np.random.default_rng(0), 20_000
    size, x = rng.choice([1.0, 10.0], n), rng.normal(size=n)
    counts = rng.poisson(size * np.exp(0.3 * x - 1 + frailty * rng.normal(size=n)))
    frame = pl.DataFrame({"y": counts, "w": x + rng.normal(size=n) / size**0.5, "size": size, "v": 1 / size})
    words, _ = said(frame, "y ~ AssumedVariance(w, v) + offset(log(size))", "poisson")
    assert "Poisson model allows" in words if frailty else not words
