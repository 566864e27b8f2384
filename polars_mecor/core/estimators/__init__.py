"""One file for each method. Each has a function `estimate`, from `Data` to a `Correction`."""
