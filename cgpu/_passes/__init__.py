"""A home supplies parts of X; a pass is a function of a part, with a rule for combining its results.

Algorithms see X only through passes, so each of them runs in every home.
"""

from . import homes, products  # noqa: F401  (importing a home registers it)
from .home import Effort, Home, Part, Pass, Rows, as_result, derived, home_of
from .homes.resident import run_algorithm

__all__ = ["Effort", "Home", "Part", "Pass", "Rows", "as_result", "derived", "home_of", "run_algorithm"]
