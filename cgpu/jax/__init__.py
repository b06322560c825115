"""Operators inside JAX. It needs the extra `jax`. See docs/frameworks.md."""

from cgpu._base.exports import publish as _publish
from cgpu._base.optional import require as _require

_require("jax", "jax", "cgpu.jax")

from ._apply import apply  # noqa: E402

__all__ = ["apply"]

_publish(__name__)
