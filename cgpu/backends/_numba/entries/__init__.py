"""Draws the entries of S, of G and of T."""
