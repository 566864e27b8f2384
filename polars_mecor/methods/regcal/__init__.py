"""`regcal`: the outcome is fitted on the true covariates' means, given all that was measured.

- The estimator: `standard.py` is the textbook's, and `refined.py` its refinement, with the equations in `equations.py`.
  `comparison.py` chooses between them. `curves.py` restates a curve for them. The calibration is in `calibration/`.
- Those that `method=` may name instead: `validation.py`, `blup.py` and `efficient.py`.
- Its uncertainty: the shared kinds of `inference/`. `comparison.py` takes those of whichever estimate it chose.
- Its warnings: the shared tests of `checks/`, with `checks/approximation.py` for how far the textbook's estimate is
  off, and `transportability.py` for a calibration from elsewhere.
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
