"""Fitted regressions and averages, and exact derivatives of functions of them."""
