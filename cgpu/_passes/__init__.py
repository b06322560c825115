"""A home supplies parts of X; a pass is a function of a part, with a rule for combining its results.

Algorithms see X only through passes, so each of them runs in every home.
"""

from cgpu.backends._costs import Effort

from . import homes, products  # noqa: F401  (importing a home registers it)
from .entry import home_of, run_algorithm
from .home import Home, Part, Pass, Rows, as_result, derived

__all__ = ["Effort", "Home", "Part", "Pass", "Rows", "as_result", "derived", "home_of", "run_algorithm"]
