"""Recognise a true value that is a yes or no, or a rating, since the size of an error in one is then known."""

from collections.abc import Collection

import numpy as np

MOST_STEPS = 30
"""A scale with more steps than this counts as continuous."""


def step_of(values: Collection[float]) -> float | None:
    """Give the step of the short scale on which some distinct values lie, or None if there is no such scale.

    A lone whole number is taken to be from a scale of whole numbers.
    """
    ordered = np.sort(list(values))
    if len(ordered) < 2:
        return 1.0 if len(ordered) and ordered[0].is_integer() else None
    whole = (ordered == ordered.round()).all() and ordered[-1] - ordered[0] <= MOST_STEPS
    step = 1.0 if whole else np.diff(ordered).min()
    steps = (ordered - ordered[0]) / step
    return float(step) if steps[-1] < MOST_STEPS + 0.5 and np.allclose(steps, steps.round(), atol=1e-4) else None
