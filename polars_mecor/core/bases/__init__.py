"""Splines and polynomials, and what they must know of a number's distribution."""
