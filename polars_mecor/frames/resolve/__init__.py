"""Step 2: check the name and type of each column in a call, and decide how to read it."""
