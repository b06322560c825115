"""Operators inside PyTorch. It needs the extra `torch`. See docs/frameworks.md."""

from cgpu._base.exports import publish as _publish
from cgpu._base.optional import require as _require

_require("torch", "torch", "cgpu.torch")

from ._apply import apply  # noqa: E402
from ._gradients import project_gradients  # noqa: E402
from ._per_example import sketch_gradients  # noqa: E402
from ._trak import TrakProjector  # noqa: E402

__all__ = ["TrakProjector", "apply", "project_gradients", "sketch_gradients"]

_publish(__name__)
