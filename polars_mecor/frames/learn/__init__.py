"""Step 3: from the fields to their levels, keys and knots."""
