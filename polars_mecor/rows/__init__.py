"""Rows as numbers: the model, the kinds of column, the subset's design, and passes that add the rows up."""
