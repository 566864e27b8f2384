"""Tests of what a method assumes, wherever the data can contradict it. `testing.py` runs them."""
