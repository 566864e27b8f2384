"""Step 3: find the levels of categories, the keys of groups and clusters, and the knots of splines."""
