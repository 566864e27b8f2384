"""Any weighted statistic of the caller's own, corrected from a validation subset.

`columns.py` reads the rows, `resamples.py` weights the subset and resamples it, `function.py` calls the caller's
function, `estimate.py` has the estimator and its interval, and `pipeline.py` runs them on each group.
"""
