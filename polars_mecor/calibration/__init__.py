"""Models of the error, and the centring that puts the outcome model's strata into them. Start with `calibrate.py`."""
