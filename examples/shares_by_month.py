"""From a model's labels in Parquet and a CSV of checked rows to a chart of each topic's share by month.

It needs the `plot` extra, and writes its three files to the current folder.
"""

from datetime import date

import numpy as np
import polars as pl

import polars_mecor as pm


def simulate_files(n: int = 120_000, n_checked: int = 2400) -> None:
    """Write a year of articles in which sport peaks in summer. The model too often answers politics."""
    rng = np.random.default_rng(0)
    topics = pl.Series(["business", "politics", "science", "sport"])
    day = rng.integers(0, 365, n)
    is_sport = rng.random(n) < 0.15 + 0.25 * np.sin(np.pi * day / 365) ** 2
    truth = np.where(is_sport, 3, rng.choice(3, n, p=[0.45, 0.4, 0.15]))
    label = np.where(rng.random(n) < 0.25, 1, truth)
    articles = pl.DataFrame({"id": np.arange(n), "day": day, "llm": topics[label], "human": topics[truth]})
    published = pl.lit(date(2025, 1, 1)) + pl.duration(days="day")
    articles.select("id", "llm", published=published).write_parquet("labels.parquet")
    articles[rng.choice(n, n_checked, replace=False)].select("id", "human").write_csv("checked.csv")


simulate_files()

# A left join keeps every article, and leaves `human` null where none was checked. An id checked twice is an error.
articles = (
    pl.scan_parquet("labels.parquet")
    .join(pl.scan_csv("checked.csv"), on="id", how="left", validate="m:1")
    .with_columns(month=pl.col("published").dt.truncate("1mo"))
)
fit = pm.fit(articles, pm.Validation("llm", reference="human"), method="shares", by="month")

print(fit.tidy().filter(term="human[sport]").select("month", "naive_estimate", "estimate", "conf_low", "conf_high"))
fit.plot().save("shares_by_month.html")
