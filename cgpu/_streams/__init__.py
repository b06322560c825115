"""Sketches that are built up part by part, and the files that hold them."""
