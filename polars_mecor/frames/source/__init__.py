"""Step 1: from whatever the caller passed to lazy frames with known types."""
