"""Step 5: run the query, check its values, and give its complete rows as NumPy arrays."""
