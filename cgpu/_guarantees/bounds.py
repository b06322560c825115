"""What the theory promises in advance, in closed form. See docs/guarantees.md."""

from __future__ import annotations

import math
from fractions import Fraction

from cgpu._base.arguments import check_count, check_fraction


def buckets_for(m: int, d: int, delta: float) -> int:
    """⌈m(d² + d)/δ²⌉ buckets put an m-row CountGauss of any rank-d matrix within δ of a true Gaussian.

    Parameters
    ----------
    m : int
        The rows of the operator.
    d : int
        The rank of the matrix, or its number of columns.
    delta : float
        The total variation distance δ that is allowed.

    Returns
    -------
    int
        The number of buckets.

    Examples
    --------
    >>> buckets_for(16, 10, 0.1)
    176000
    """
    m, d = check_count("m", m), check_count("d", d)
    return math.ceil(m * (d * d + d) / Fraction(str(check_fraction("delta", delta))) ** 2)


def tv_bound(m: int, d: int, buckets: int) -> float:
    """√(m(d² + d)/B), at most 1: a bound on the total variation distance from a true Gaussian.

    Parameters
    ----------
    m : int
        The rows of the operator.
    d : int
        The rank of the matrix, or its number of columns.
    buckets : int
        The number of buckets, B.

    Returns
    -------
    float
        The bound.

    Examples
    --------
    >>> tv_bound(16, 10, 176000)
    0.1
    """
    m, d = check_count("m", m), check_count("d", d)
    return math.sqrt(min(1, m * (d * d + d) / check_count("buckets", buckets, most=2**1000)))


def margin_bounds(margin: float, epsilon: float) -> tuple[float, float]:
    """Compute the least and the greatest margin that a hard-margin SVM can have after projection.

    Parameters
    ----------
    margin : float
        The margin before projection.
    epsilon : float
        The ``embedding_distortion`` of ``certify(T, X.T)``, at most 1/2, for X with samples as rows.

    Returns
    -------
    tuple of float
        The lower bound and the upper one.

    Examples
    --------
    >>> margin_bounds(1.0, 0.5)
    (0.0, 1.4142135623730951)
    """
    if not 0 <= epsilon <= 0.5:
        raise ValueError(f"the bound needs epsilon from 0 to 1/2, not {epsilon}; use more components")
    if not margin >= 0:
        raise ValueError(f"margin must not be negative, but is {margin}")
    return margin * math.sqrt(1 - 2 * epsilon), margin * math.sqrt(1 + 2 * epsilon)
