"""The losses that have a solver here. A new one needs its own module, and an entry in this list."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.arguments import check_choice

from .frobenius import Frobenius
from .kullback_leibler import KullbackLeibler
from .loss import Loss

FROBENIUS = Frobenius()
LOSSES: tuple[Loss, ...] = FROBENIUS, KullbackLeibler()


def loss_named(beta_loss: Any) -> Loss | None:
    """Return the loss with that name, or with that number as scikit-learn counts them."""
    return next((loss for loss in LOSSES if np.isscalar(beta_loss) and beta_loss in (loss.name, loss.beta)), None)


def checked_loss(beta_loss: Any) -> Loss:
    if (loss := loss_named(beta_loss)) is None:
        check_choice("beta_loss", beta_loss, tuple(each.name for each in LOSSES))
    assert loss
    return loss
