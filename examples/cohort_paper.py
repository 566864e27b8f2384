"""From a cohort to a paper: its table of models, its forest of subgroups, and a risk difference.

It needs the `plot` extra and great_tables, and writes table.html, table.tex and subgroups.svg to the current folder.
"""

from pathlib import Path

import numpy as np
import polars as pl

import polars_mecor as pm


def simulate_cohort(n: int = 12_000, n_monitored: int = 1500) -> pl.DataFrame:
    """Everyone's blood pressure was read in a clinic. Some also wore a monitor, which gives the true value `sbp`."""
    rng = np.random.default_rng(0)
    age, smoker, region = rng.normal(60, 8, n), rng.random(n) < 0.25, rng.integers(3, size=n)
    sbp = 130 + 0.5 * (age - 60) + rng.normal(0, 14, n)
    log_odds = -2.2 + np.array([0.02, 0.035, 0.05])[region] * (sbp - 130) + 0.05 * (age - 60) + 0.6 * smoker
    return pl.DataFrame(
        {
            "stroke": rng.logistic(size=n) < log_odds,
            "clinic": sbp + rng.normal(0, 12, n),
            "sbp": pl.Series(np.where(rng.permutation(n) < n_monitored, sbp, np.nan), nan_to_null=True),
            "age": age,
            "smoker": smoker,
            "region": pl.Series(["East", "North", "South"])[region],
        }
    )


cohort = simulate_cohort()
crude, adjusted, by_region = (
    pm.fit(cohort, f"stroke ~ Validation(clinic, sbp) {rest}", family="binomial", exponentiate=True)
    for rest in ("", "+ age + smoker + region", "* region + age + smoker")
)

table = pm.table({"Crude": crude, "Adjusted": adjusted}, per={"sbp": 10, "age": 10})
print(table.write_csv(separator="\t", quote_style="never"))
Path("table.html").write_text(table.style.as_raw_html(make_page=True), encoding="utf-8")
Path("table.tex").write_text(table.style.as_latex(), encoding="utf-8")

by_region.plot(by="region", per={"sbp": 10}, title="Blood pressure and stroke, by region").save("subgroups.svg")

# The risk of stroke if everyone's true pressure were 150, less the risk if it were 120.
difference = by_region.effects(cohort, {"sbp": [120, 150]}, compare="difference")
print(difference.select("sbp", "estimate", "conf_low", "conf_high").write_csv(float_precision=3))
