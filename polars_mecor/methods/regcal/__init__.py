"""Regression calibration: the outcome is fitted on the true covariates' means, given all that was measured.

`standard.py` is the textbook estimator, and `refined.py` its refinement. `comparison.py` chooses between them.
"""

from dataclasses import replace
from functools import partial

from polars_mecor.methods.regcal import blup, efficient, standard, validation
from polars_mecor.methods.regcal.comparison import compared

METHODS = [
    replace(
        standard.METHOD,
        name="regcal",
        title="Regression calibration",
        estimate=partial(compared, standard.estimate, refines=True),
    ),
    *(
        replace(each.METHOD, estimate=partial(compared, each.estimate, refines=False))
        for each in (standard, validation, blup)
    ),
    *efficient.METHODS,
]
