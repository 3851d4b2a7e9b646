"""The corrector: a trained network that scales what interference pricing would do.

It sees one row of features for each user that a station hears, and returns for each the logarithms
of a few factors. Together they are the paper's action, leakage weights and powers, for any number
of ports and any CSI. An output of zero leaves pricing as it is. The actor format's version covers
the features and the factors: a change here changes what stored actors mean.

`describe` runs on numpy arrays in the agent, and on torch tensors with leading axes in the trainer.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import Tensor, identity, like, namespace, power
from ddcbf_agent.support.errors import first_line
from ddcbf_agent.support.onnx_runtime import open_session

LARGEST_CORRECTION = 6.0  # a factor of 400


class Factor(IntEnum):
    """The network's outputs for each user."""

    LEAKAGE = 0  # on its price, as the other beams steer around it
    ERROR = 1  # more, on the part of that price which is for its CSI's error
    POWER = 2  # on its priority as power is shared out, or on its price if another cell serves it
    SECONDARY = 3  # more: for an own user's later layers, or for another's cheaper ports
    POWER_PRICE = 4  # on the price of power as beams are steered; the own users' mean counts
    BACK_OFF = 5  # on an own user's power once that is shared out, if it is below one


class Knowledge(NamedTuple):
    """Holds what a station knows of its U users. Power, noise and the usual priority are one."""

    h: Tensor  # [U, P, M], on the middle subband
    price: Tensor  # [U, P]
    presence: Tensor  # [U]: of an own user, and zero for the others
    priority: Tensor  # [U]: of an own user
    level: Tensor  # [U]: the power of an entry of its channel
    error: Tensor  # [U]: the power of that entry's error, with the reciprocity error
    outside: Tensor  # [U]: noise, and the interference that other stations report
    inside: Tensor  # [U]: the interference that an own user last got from this station
    signal: Tensor  # [U]: as the station of a foreign user reports it
    power_price: Tensor  # [1]
    white_cost: Tensor  # [1]: that price, and the cost of all errors for a random beam
    subbands: int
    capped: bool  # whether the rate has a cap, as NR's has


# A feature is (ln(x + floor) - centre) / spread, so that the first layer can form any ratio. The
# numbers only bring usual values to the order of one. docs/training.md describes each feature.
_SCALES = {
    "priority": (0.01, 0, 2),
    "level": (0.01, 5, 4),
    "error_share": (1e-3, -4, 2),
    "outside": (0.1, 2, 3),
    "interference": (0.1, 3, 3),
    "signal": (0.03, 2, 4),
    "highest_price": (1e-9, -5, 5),
    "lowest_price": (1e-9, -5, 5),
    "demand": (0.003, -1, 2),
    "best_gain": (1e-3, 5, 4),
    "worst_gain": (1e-3, 5, 4),
    "most_nulled": (1e-3, 2, 3),
    "least_nulled": (1e-3, 2, 3),
    "error_cost": (1e-3, -3, 2),
    "crowding": (0.03, -1, 1.5),
    "power_price": (1e-3, 0, 2),
    "white_cost": (1e-3, 1, 2),
    "own_users": (0.1, 1, 1),
    "load": (0.01, -1, 1),
    "antennas": (0, 2, 1.5),
    "ports": (0, 0.4, 0.5),
    "subbands": (0, 0.5, 1),
    "capped": (1, 0.35, 0.35),
}
FEATURES = ["presence", *_SCALES]
_FLOOR, _CENTRE, _SPREAD = np.array(list(_SCALES.values())).T
_WIDEBAND = 4  # subbands, from which on their count makes no difference to a price


def _coupling(rows: Tensor, price: Tensor) -> Tensor:
    """Returns X = H (H^H diag(price) H + I)^-1 H^H, from a solve in the smaller dimension."""
    solve, (count, antennas), adjoint = (
        namespace(rows).linalg.solve,
        rows.shape[-2:],
        rows.conj().mT,
    )
    if count <= antennas:
        gram = rows @ adjoint
        return solve(gram * price[..., None, :] + identity(count, rows), gram)
    return rows @ solve((adjoint * price[..., None, :]) @ rows + identity(antennas, rows), adjoint)


def describe(known: Knowledge) -> tuple[Tensor, Tensor]:
    """Returns the network's inputs: `features` [U, FEATURES] and `overlap` [U, U].

    Both rest on the solve that pricing is about to make, with its errors taken as white. A port's
    price times its entry of X is the share of a dimension that its null takes. Without that null,
    a beam would gain X / (1 - share) there for each unit of cost. `overlap` says how much each
    user competes with each other one for the same directions, and its rows add up to under one.
    """
    xp, price, (*lead, users, ports, antennas) = namespace(known.h), known.price, known.h.shape
    rows = known.h.reshape(*lead, -1, antennas) * known.white_cost[..., None] ** -0.5
    coupling = _coupling(rows, price.reshape(*lead, -1))
    reach = coupling.diagonal(0, -2, -1).real.reshape(price.shape).clip(0, None)
    share = (reach * price).clip(0, 1 - 1e-9)
    gain, taken, total_price = reach / (1 - share), share.sum(-1), price.sum(-1)
    pairs = power(coupling).reshape(*lead, users, ports, users, ports).sum((-3, -1))
    unit = 1 / (reach.sum(-1) + 1e-12)
    overlap = pairs * (1 - identity(users, rows)) * unit[..., None]
    overlap = overlap * (unit * (taken + known.presence))[..., None, :]
    crowding, interference = overlap.sum(-1), known.outside + known.inside
    nulled, ones = gain * price, xp.ones_like(taken)
    each = [
        known.priority,
        known.level,
        known.error / (known.level + 1e-12),
        known.outside,
        interference,
        known.signal,
        xp.amax(price, -1),
        xp.amin(price, -1),
        total_price * interference,
        xp.amax(gain, -1),
        xp.amin(gain, -1),
        xp.amax(nulled, -1),
        xp.amin(nulled, -1),
        total_price * known.error / known.white_cost,
        crowding,
    ]
    alike = [known.power_price, known.white_cost, known.presence.sum(-1)[..., None]]
    alike += [taken.sum(-1)[..., None] / antennas, antennas, ports]
    alike += [min(known.subbands, _WIDEBAND), float(known.capped)]
    raw = xp.stack(each + [ones * value for value in alike], -1)
    scaled = (xp.log(raw + like(_FLOOR, raw)) - like(_CENTRE, raw)) / like(_SPREAD, raw)
    features = xp.concat([known.presence[..., None], scaled], axis=-1)
    return features, overlap / (1 + crowding[..., None])


class Corrector:
    """Runs a corrector's ONNX `model`."""

    def __init__(self, model: bytes, session: Any = None) -> None:
        self.model, self._session = model, session or open_session(model)

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return Corrector, (self.model,)

    def infer(self, features: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        """Returns [station, U, Factor], for inputs with a first axis of stations."""
        given = {"features": features, "overlap": overlap}
        try:
            return np.asarray(self._session.run(None, given)[0])
        except Exception as error:  # onnxruntime's errors share no narrower base class
            raise ArithmeticError(f"the actor's network failed: {first_line(error)}") from None

    def run(self, known: Knowledge) -> np.ndarray:
        """Returns the logarithms [U, Factor], or raises `ArithmeticError`."""
        (found,) = self.infer(*(each[None].astype(np.float32) for each in describe(known)))
        if found.shape != (len(known.h), len(Factor)) or not math.isfinite(found.sum()):
            raise ArithmeticError(f"the actor's network must give {len(Factor)} numbers a user")
        return found.clip(-LARGEST_CORRECTION, LARGEST_CORRECTION).astype(float)

    def check(self) -> None:
        """Raises unless the network gives valid factors for two examples."""
        for users in (1, 5):
            h, ones = np.exp(1j * np.arange(users * 8) ** 2).reshape(-1, 2, 4), np.ones(users)
            self.run(Knowledge(h, abs(h[..., 0]), *[ones] * 7, ones[:1], ones[:1], 1, False))  # type: ignore[call-arg,arg-type]
