"""Step 2: from the specification to named, typed and checked fields. No row is read."""
