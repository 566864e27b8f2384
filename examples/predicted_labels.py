"""Regress on labels that a model predicted, check a few hundred of them, and plan how many more to check."""

import polars_mecor as pm

# y_star is a classifier's probability for each of 5,000 texts. The true label y is known for a random 400.
texts = pm.datasets.predicted_labels()
fit = pm.fit(texts, pm.Validation("y_star", reference="y"), ["x", "z"], method="debias", family="binomial")

slope, alone = (frame.filter(term="x").row(0, named=True) for frame in (fit.tidy(), fit.subset()))
print(f"naive         {slope['naive_estimate']:.3f}")
for name, row in {"subset alone": alone, "corrected": slope}.items():
    print(f"{name:13} {row['estimate']:.3f}  (95% interval {row['conf_low']:.3f} to {row['conf_high']:.3f})")
print(f"true          {pm.datasets.true_coefficients()['x']:.3f}")
print(f"With the predictions, {alone['n_validated']:,} checked labels are worth {alone['n_equivalent']:,}.")

print(fit.agreement())
print(fit.precision(n_validated=[400, 800, 1600]).filter(term="x"))
