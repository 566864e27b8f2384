"""`statistic`: any weighted statistic of the caller's own, corrected from a validation subset.

- The estimator: `estimate.py`. `pipeline.py` runs it on each group, with the rows that `columns.py` reads, and
  `function.py` calls the caller's function.
- Its uncertainty: `resamples.py` weights the subset and resamples it, and `estimate.py` makes the interval.
- Its refusals and warnings: `columns.py` for the call, and `pipeline.py` for the subset and the function's results.
"""
