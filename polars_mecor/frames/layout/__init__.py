"""Step 4: derive the columns that the estimators need, and give each a position in a row of numbers."""
