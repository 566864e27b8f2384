"""The shares of classes, from labels that are sometimes wrong. They need one table of counts, and no regression.

`pipeline.py` has one call from end to end. It counts the rows (`tally.py`), decides what the classes are
(`classes.py`), and hands the table (`counts.py`) to `estimate.py`, `variance.py`, `intervals.py` and `checks.py`.
`confusion.py` has the estimate from a labelled set of many classes, and `chances.py` the tests of given chances.
"""
