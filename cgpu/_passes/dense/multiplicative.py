"""The multiplicative update of a factor under the Kullback-Leibler loss, and the extrapolation that follows it."""

from __future__ import annotations

import numpy as np

from cgpu._base.types import Array
from cgpu._passes.fusion import fused
from cgpu.backends._protocol import Backend

from .formulas import evaluated


def _floors(ratios: Array, gains: Array, floors: Array, lift: float) -> Array:
    return floors * gains * (1 + lift * np.minimum(np.maximum(ratios * gains - 1, 0), 1))


def extrapolated(new: Array, given: Array, old: Array, weight: float) -> Array:
    """Compute about `new * (new / old) ** weight`, except where the step from `given` to `new` went the other way."""
    tiny = float(np.finfo(new.dtype).tiny)
    power = evaluated(_power, new, old, weight, tiny)
    return evaluated(
        lambda new, given, old, power: np.where((new > given) == (new > old), new * power, new), new, given, old, power
    )


def _power(new: Array, old: Array, weight: float, tiny: float) -> Array:
    both, change = new + old, weight * (new - old)
    return (both + change) / np.maximum(both - change, tiny)


def _stepped(factor: Array, ratios: Array, gains: Array, floors: Array) -> Array:
    return np.maximum(factor * (ratios * gains), floors) * (factor > 0)


@fused("multiplicative step")
def multiplicative_step(
    backend: Backend, factor: Array, ratios: Array, gains: Array, last: Array, floors: Array, weight: float,
    lift: float,
) -> tuple[Array, Array]:  # fmt: skip
    """Return the factor times `ratios * gains`, and its extrapolation from `last`, the previous step's result.

    `gains` has a value for each column, and `floors` is a column with one for each row. No entry ends below the product
    of the two, except that a zero stays zero. Where an entry's multiplier exceeds 1, its floor rises by `lift` times
    the excess, up to an excess of 1.
    """
    new = evaluated(_stepped, factor, ratios, gains, evaluated(_floors, ratios, gains, floors, lift))
    return new, extrapolated(new, factor, last, weight)
