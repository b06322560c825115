"""Pictures of a factorisation. Needs matplotlib, which the extra `plot` brings."""

from cgpu._base.exports import publish as _publish
from cgpu._base.optional import require as _require

_require("matplotlib", "plot", "cgpu.plots")

from ._consensus import plot_consensus  # noqa: E402
from ._factorization import plot_factorization  # noqa: E402
from ._rank import plot_rank_choice  # noqa: E402

__all__ = ["plot_consensus", "plot_factorization", "plot_rank_choice"]

_publish(__name__)
