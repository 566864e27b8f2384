"""Entries that the core adds to z, so that weighted, stratified and interacting calibrations are cross-products too."""
