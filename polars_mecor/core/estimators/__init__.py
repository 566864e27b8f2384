"""One file for each method. Each has a function `estimate`, from `Inputs` to a `Correction`."""
