"""Dask arrays. Each worker multiplies its own chunks."""

from .._linear_map import LAZY_PRODUCTS
from .arrays import is_dask_array
from .passes import DaskPasses
from .product import lazy_product

__all__ = ["DaskPasses", "is_dask_array"]

LAZY_PRODUCTS.append((is_dask_array, lazy_product))
