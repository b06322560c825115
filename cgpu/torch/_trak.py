"""A projector for the package `traker`, which it does not need to import."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cgpu._base.arguments import check_count, resolve_seed
from cgpu._base.exports import Exported
from cgpu._base.generator import word
from cgpu._operators import CountGauss

from ._gradients import Gradients, projected


class TrakProjector(Exported):
    """A projector for ``TRAKer(projector=...)``. As with TRAK's own, entries have variance 1.

    Each `model_id` has an operator of its own. The G of the latest, 20·proj_dim² bytes, is kept on the gradients'
    device until `free_memory`.

    Parameters
    ----------
    grad_dim : int
        The number of parameters.
    proj_dim : int
        The length of a projection.
    seed : int
        Fixes the operators.
    """

    proj_type = "countgauss"  # TRAK records it

    def __init__(self, grad_dim: int, proj_dim: int, seed: int) -> None:
        self.grad_dim, self.proj_dim = check_count("grad_dim", grad_dim), check_count("proj_dim", proj_dim)
        self.seed = resolve_seed(seed)
        self._kept: dict[tuple[int, Any], Tensor] = {}

    def _times_g(self, T: CountGauss, sums: Tensor) -> Tensor:
        if (key := (T.seed, sums.device)) not in self._kept:
            self.free_memory()
            entries = T.gaussian._columns(np.dtype(np.float32))  # which is all the precision that G has
            self._kept[key] = torch.from_numpy(entries).to(sums.device)
        with torch.autocast(sums.device.type, enabled=False):
            return (sums.float() @ self._kept[key]).to(sums.dtype)

    def project(self, grads: Gradients, model_id: int) -> Tensor:
        """Project a batch of gradients.

        Parameters
        ----------
        grads : Tensor of shape (batch, grad_dim), or what `project_gradients` takes
            The gradients.
        model_id : int
            Chooses the operator.

        Returns
        -------
        Tensor of shape (batch, proj_dim)
            Their projections.
        """
        seed = word(self.seed, check_count("model_id", model_id, least=0))
        T = CountGauss(self.proj_dim, self.grad_dim, seed=seed, normalize=False)
        return projected(T, T.countsketch, grads, lambda sums, backend: self._times_g(T, sums))

    def free_memory(self) -> None:
        """Drop G. The next `project` makes it again."""
        self._kept = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": {}}
