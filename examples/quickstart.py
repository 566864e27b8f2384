"""Error in a covariate flattens its slope. A validation subset lets us undo that."""

import polars_mecor as pm

cohort = pm.datasets.covariate_validation()  # x_star in all 1,000 rows, and the true x in 250
result = pm.debias(cohort, "y", [pm.Validation("x_star", reference="x"), "z"])

slope = result.filter(term="x").row(0, named=True)
print(f"naive      {slope['naive_estimate']:.3f}")
print(f"corrected  {slope['estimate']:.3f}  (95% interval {slope['conf_low']:.3f} to {slope['conf_high']:.3f})")
print(f"true       {pm.datasets.true_coefficients()['x']:.3f}")
