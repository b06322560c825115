"""Passes that do several things to each row while it is in cache, and the small solvers of NMF."""
