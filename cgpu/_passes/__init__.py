"""A home supplies parts of X; a pass is a function of a part, with a rule for combining its results.

Algorithms see X only through passes, so each of them runs in every home.
"""

from cgpu.backends._costs import Effort
from cgpu.backends._protocol import Backend

from . import homes, products  # noqa: F401  (importing a home registers it)
from .entry import home_of, run_algorithm
from .home import Home, Part, Pass, Rows, as_result, backend_of, between_passes, derived, report

__all__ = [
    "Backend",
    "Effort",
    "Home",
    "Part",
    "Pass",
    "Rows",
    "as_result",
    "backend_of",
    "between_passes",
    "derived",
    "home_of",
    "report",
    "run_algorithm",
]
