"""Passes that use a row more than once, and the small steps of the solvers."""
