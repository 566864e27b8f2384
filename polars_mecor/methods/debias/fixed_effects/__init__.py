"""`debias` in a linear model with absorbed fixed effects. Start with `estimate.py`."""
