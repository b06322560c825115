"""Finds the anchors: the columns of X whose cone holds the rest."""
