"""The pass of Fourier features: a projection of each sample, and then its cosines."""

from __future__ import annotations

import numpy as np

from cgpu._base.types import Array, HomeArray
from cgpu._operators import Sketch
from cgpu.backends._protocol import Backend

from .fusion import fused
from .home import Home, Part, Pass, Rows, derived
from .products import sketch, sketch_of_part


@fused("cosines")
def to_cosines(backend: Backend, Z: Array, frequency: float, phases: np.ndarray, amplitude: float) -> None:
    """Replace a contiguous Z by `amplitude * cos(frequency * Z + phases)`. Each column has one phase."""
    Z *= frequency
    Z += backend.xp.asarray(phases.astype(Z.dtype))
    np.cos(Z, out=Z)
    Z *= amplitude


def cosines_of_sketch(X: Home, T: Sketch, frequency: float, phases: np.ndarray, amplitude: float) -> HomeArray:
    """`amplitude * cos(frequency * X @ T.T + phases)`. The cosines are computed where the product is."""

    def cosines(part: Part, Z: Array) -> Array:
        to_cosines(part.backend, Z, frequency, phases, amplitude)
        return Z

    output = Rows(0, T.shape[0], X.dtype)
    if X.has_whole_rows:
        return X.run(Pass(lambda part: cosines(part, sketch_of_part(T, part, axis=1)), output, needs="rows"))
    product = derived(X, sketch(X, T, 1, "lazy"))
    return product.run(Pass(lambda part: cosines(part, part.matrix.values.copy()), output, needs="rows"))
