"""Step 5: from a query to audited chunks of numbers."""
