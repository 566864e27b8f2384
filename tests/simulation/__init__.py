"""The simulation studies behind docs/evidence.md. Run them with `python -m tests.simulation`.

A study is a function that yields its results as rows. `studies.py` names each, and records it in docs/results/.
`report.py` makes the page's tables from those files alone.
"""
