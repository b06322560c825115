"""The kernels of the fused operations. Each takes the backend, and then the operation's arguments."""

from collections.abc import Callable
from typing import Any

from . import cosines, moments, nonnegative, normal, pairs, ratios, row_grams

KERNELS: dict[str, Callable[..., Any]] = {
    "cosines": cosines.to_cosines,
    "descent": nonnegative.descend,
    "fitted entries": row_grams.fitted_entries,
    "gram": pairs.gram,
    "moments": moments.moments,
    "newton steps": row_grams.newton_steps,
    "nonnegative fit": nonnegative.active_set,
    "normal product": normal.normal_product,
    "normal residual": normal.normal_residual,
    "quadratic forms": pairs.quadratic_forms,
    "ratio product": ratios.ratio_product,
    "row grams": row_grams.row_grams,
}
