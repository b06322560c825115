"""Damle and Sun's number of projections for finding every anchor."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from cgpu._base.arguments import check_count, check_fraction
from cgpu._inputs import as_host_vector


def condition_number(solid_angles: ArrayLike) -> float:
    """Damle and Sun's κ = 1 / (k·ln(1 / max(1 − 2ω))): large when some anchor is hard to hit.

    Parameters
    ----------
    solid_angles : array-like of shape (k,)
        The solid angle ω of each anchor's normal cone, in any unit. ``r.votes[r.anchors]`` estimates them.

    Returns
    -------
    float
        The condition number.

    Examples
    --------
    >>> round(condition_number([1, 1, 1, 1, 1]), 3)
    0.392
    """
    angles = as_host_vector(solid_angles, "solid_angles")
    if not angles.size or not (np.isfinite(angles) & (angles > 0)).all():
        raise ValueError(
            "solid_angles must be one positive number for each anchor; draw more projections if one has no votes"
        )
    hit = 2 * angles.min() / angles.sum()
    return 0.0 if hit >= 1 else -1 / (len(angles) * math.log1p(-hit))


def projections_for(k: int, kappa: float, delta: float) -> int:
    """⌈κ·k·ln(k/δ)⌉: that many Gaussian projections find all k anchors with probability at least 1 − δ.

    Parameters
    ----------
    k : int
        The number of anchors.
    kappa : float
        Their `condition_number`.
    delta : float
        The chance of missing one that is allowed.

    Returns
    -------
    int
        The number of projections.

    Examples
    --------
    >>> projections_for(20, 0.5, 0.01)
    77
    """
    k, delta = check_count("k", k), check_fraction("delta", delta)
    if not 0 <= kappa < math.inf:
        raise ValueError(f"kappa must be finite and not negative, not {kappa}")
    return max(1, math.ceil(kappa * k * math.log(k / delta)))
