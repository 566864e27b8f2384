"""The columns of a curve in an error-prone variable.

A curve's first term is the variable itself. Its *bends* are the other columns of its basis, so the curve is straight
if their coefficients are 0.
"""
