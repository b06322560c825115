"""The random operators, and their products with a matrix in one memory."""

from .sketches import KINDS, CountGauss, CountSketch, Gaussian, Sketch, from_description, make_operator, sketch

__all__ = [
    "KINDS",
    "CountGauss",
    "CountSketch",
    "Gaussian",
    "Sketch",
    "from_description",
    "make_operator",
    "sketch",
]
