"""Tests of what a method assumes, wherever the data can contradict it.

Each file of tests holds their statistics, the words of their warnings and their column of `diagnostics()`. To add one,
follow `auxiliary.py`, and list it in `TESTS` in `testing.py`, which runs them all. `check.py` has what they share.

`covariance.py`, `errors_seen.py`, `filled.py`, `follow_up.py` and `strength.py` warn of faults that have no p-value.
`approximation.py` says how far a textbook regression calibration is off, and `chances.py` judges given chances.
"""
