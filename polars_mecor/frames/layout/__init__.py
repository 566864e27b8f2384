"""Step 4: from the fields and what was learned to the core's `Model`, and one query for each sample."""
