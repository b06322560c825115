"""Sketches every example's gradient from the autograd graph of a batch, without forming any of them whole."""

from .front import sketch_gradients

__all__ = ["sketch_gradients"]
