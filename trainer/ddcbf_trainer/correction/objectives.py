"""What a fit maximises: a number from the users' rates and powers in one network.

An objective gets two torch tensors [user]. The rates are in bit/s/Hz, times any priorities, and
the powers are shares of their stations'. Both are means over some rounds.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ddcbf_agent.support import user_code
from ddcbf_agent.support.errors import require

Objective = Callable[[Tensor, Tensor], Tensor]

_LEAST_RATE = 0.01  # bit/s/Hz, which keeps one starved user from hiding all others
_SHARPNESS = 8  # of the soft minimum; a hard one has a gradient for one user only


def sum_rate(rates: Tensor, powers: Tensor) -> Tensor:
    return rates.sum()


def fair(rates: Tensor, powers: Tensor) -> Tensor:
    """Returns the geometric mean, which proportional fairness maximises."""
    return (rates + _LEAST_RATE).log().mean().exp()


def min_rate(rates: Tensor, powers: Tensor) -> Tensor:
    """Returns the lowest rate, with the gradient of a power mean that is close to it."""
    soft = ((rates + _LEAST_RATE) ** -_SHARPNESS).mean() ** (-1 / _SHARPNESS)
    return rates.min().detach() + soft - soft.detach()


OBJECTIVES: dict[str, Objective] = {"sum-rate": sum_rate, "fair": fair, "min-rate": min_rate}


def objective_named(name: str) -> Objective:
    """Returns one of `OBJECTIVES`, or a user's own that is named as FILE.py:NAME."""
    if name in OBJECTIVES:
        return OBJECTIVES[name]
    function = user_code.load(name, "--objective")

    def checked(rates: Tensor, powers: Tensor) -> Tensor:
        with user_code.blamed(name):
            value = function(rates, powers)
        found = f"the shape {list(value.shape)}" if torch.is_tensor(value) else type(value).__name__
        require(
            torch.is_tensor(value)
            and value.numel() == 1
            and value.requires_grad >= rates.requires_grad,
            f"{name} returned {found}; it must return one number as a torch tensor that follows "
            "from rates [user] and powers [user]",
        )
        require(
            value.isfinite() or not rates.isfinite().all(),
            f"{name} returned {float(value.detach())}; it must be finite, also for a rate of zero",
        )
        return value.reshape(())

    checked(*(torch.linspace(0, 1, 3, dtype=torch.float64, requires_grad=True) for _ in range(2)))
    return checked
