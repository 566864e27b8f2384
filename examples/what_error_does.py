"""Draw one regression twice: on true values, and on values that were measured with error. It needs the plot extra."""

import altair as alt
import polars as pl

import polars_mecor as pm

people = pm.datasets.covariate_validation(400, subset=1, effect=1, reliability=0.5)
people = people.with_columns(y=pl.col("y") - 2 * pl.col("z"))
fit = pm.fit(people, "y", pm.Validation("x_star", reference="x"))
true_slope, naive_slope = fit.tidy().select("estimate", "naive_estimate").row(1)
print(f"true slope {true_slope:.2f}, naive slope {naive_slope:.2f}")


def panel(column: str, title: str, colour: str, slope: float) -> alt.LayerChart:
    points = alt.Chart(people.select(exposure=column, outcome="y"), title=f"{title}: slope {slope:.2f}").encode(
        x=alt.X("exposure:Q", title="Exposure", scale=alt.Scale(domain=[-6, 6])), y=alt.Y("outcome:Q", title="Outcome")
    )
    line = points.transform_regression("exposure", "outcome").mark_line(color=colour, strokeWidth=3)
    return (points.mark_circle(color="gray", opacity=0.4) + line).properties(width=300, height=240)


both = panel("x", "True values", "#1f63a8", true_slope) | panel("x_star", "Measured with error", "#d1762b", naive_slope)
both.resolve_scale(y="shared").configure_axis(grid=False).save("error.png", scale_factor=1.5)
