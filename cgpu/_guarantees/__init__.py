"""What the theory promises, and what one operator does to the data at hand. See docs/guarantees.md."""

from .bounds import buckets_for, margin_bounds, tv_bound
from .certificate import Certificate, certify

__all__ = ["Certificate", "buckets_for", "certify", "margin_bounds", "tv_bound"]
