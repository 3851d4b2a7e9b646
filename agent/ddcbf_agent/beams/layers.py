"""Beams for users with several ports and uncertain channels, given a price on interference.

Each user has a Hermitian price on the interference covariance at its ports: the rate that it would
lose. A layer's *cost* is the priced interference that it causes to all other users, plus a price on
its power. The best layers of a user have the highest SINR for their cost, and water-filling sets
what each may spend. Where prices and beams agree, the network's weighted sum rate is stationary.

Channels are at unit power and noise, and every function runs on numpy arrays and torch tensors.
The agent runs the costly ones compiled, from `compiled_layers.py`.
Axes: B subbands, U users, K of them this station's own, P ports or layers, M antennas.
"""

import math
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.algebra import Tensor, constant, identity, like, namespace, power
from ddcbf_agent.protocol.rate_models import RateModel

_LOADING = 1e-13  # of a diagonal
_BISECTIONS = 12
LEAST_POWER_PRICE = 1e-2  # in units of the priorities; without one, beams could be endlessly long
EAGERNESS = 0.5  # the share, in dB, of spare power that is spent
_SAMPLED_SUBBANDS = 3  # for the usual cost of a beam
_HEADROOM = 1.2  # over the SINR at which the rate is capped, for what the model misses


def adjoint(x: Tensor) -> Tensor:
    return x.conj().mT


def trace(x: Tensor) -> Tensor:
    return x.diagonal(0, -2, -1).real.sum(-1)


@dataclass
class Prices:
    """In nats, weighted by the priorities."""

    known: Tensor  # [U, P, P]: on interference through the estimated channel
    unknown: Tensor  # [U]: on interference through its error, at each port
    power: Tensor  # [B, 1 or M]


@dataclass
class Candidates:
    """Each own user's possible layers, best first. The figures are for a cost of one."""

    directions: Tensor  # [B, K, P, M], of unit length
    sinr: Tensor  # [B, K, P]
    length: Tensor  # [B, K, P]: the power of each
    leakage: Tensor  # [B, K, P]: the part of its cost that is not for power
    arrival: Tensor  # [B, K, port, layer]: its amplitudes through the estimated channel
    diffuse: Tensor  # [B, K, P]: its power at each port through the error


def error_rank(ports: int, antennas: int) -> int:
    return min(antennas, max(2, ports))


def sample_step(subbands: int) -> int:
    return -(-subbands // _SAMPLED_SUBBANDS)


def highest_amount(model: RateModel) -> float:
    """In units of the amount at which a layer's SINR equals the gap."""
    return min(1e40, _HEADROOM * model.highest_sinr / model.gap)


def cost_matrix(h: Tensor, error: Tensor | None, prices: Prices) -> Tensor:
    """[B, M, M] from h [B, U, P, M] and error [U, M, M]: a beam w costs conj(w) @ this @ w."""
    subbands, _, _, antennas = h.shape
    rows, unit = h.reshape(subbands, -1, antennas), identity(antennas, h)
    cost = adjoint(rows) @ (prices.known @ h).reshape(rows.shape) + prices.power[:, None] * unit
    if error is not None:
        cost = cost + ((prices.unknown + 0j) @ error.reshape(len(error), -1)).reshape(unit.shape)
    return cost * (1 + _LOADING * unit)


def error_rows(error: Tensor, usual_cost: Tensor, count: int) -> Tensor:
    """Rows E [K, count, M] with E^H E the part of `error` [K, M, M] that cheap beams would meet.

    `usual_cost` [K, M, M] leaves out that user's own price. What its own beam delivers through the
    error is signal, so it must not be priced. Two steps of subspace iteration find the few
    directions in which that matters.
    """
    xp, error, antennas = namespace(error), constant(error), error.shape[-1]
    start = np.exp(1j * np.outer(np.arange(antennas) ** 2, 1 + np.arange(count)) * 0.7071)
    inverse, beams = xp.linalg.inv(constant(usual_cost)), like(start, error)
    for _ in range(2):
        beams = xp.linalg.qr(inverse @ (error @ beams))[0]
    rows = adjoint(beams) @ error
    gram = rows @ beams
    gram = gram + (1e-9 * trace(gram) + 1e-100)[:, None, None] * identity(count, error)
    return xp.linalg.solve(xp.linalg.cholesky(gram), rows)


def candidates(
    h: Tensor, error: Tensor | None, prices: Prices, own: list[int], rest: Tensor
) -> Candidates:
    """The layers of the users in rows `own`, who expect interference and noise `rest` [K, P, P]."""
    xp, (subbands, _, ports, antennas) = namespace(h), h.shape
    cost, rows = cost_matrix(h, error, prices), h[:, own]
    price, worth = prices.known[own], xp.linalg.inv(rest)
    if error is not None:
        # The error's rows act as further ports, each of which reaches all the real ones.
        some = slice(None, None, sample_step(subbands))
        mine = (adjoint(rows[some]) @ price @ rows[some]).mean(0)
        usual = cost[some].mean(0) - mine - prices.unknown[own][:, None, None] * error[own]
        extra = error_rows(error[own], usual, error_rank(ports, antennas))
        rows = xp.concat([rows, xp.broadcast_to(extra, (subbands, *extra.shape))], axis=2)
        price = _bordered(price, prices.unknown[own], extra.shape[1])
        worth = _bordered(worth, trace(worth), extra.shape[1])
    solved = xp.linalg.solve(cost, adjoint(rows.reshape(subbands, -1, antennas)))
    solved = solved.mT.reshape(rows.shape).mT
    gram, root = rows @ solved, xp.linalg.cholesky(worth)
    # By Woodbury's identity, this takes each user's own price out of the shared cost.
    mix = xp.linalg.solve(identity(rows.shape[2], h) * (1 + _LOADING) - price @ gram, root[None])
    quality = adjoint(root) @ gram @ mix
    best = xp.linalg.eigh(constant(quality + adjoint(quality)))[1][
        ..., list(range(-1, -ports - 1, -1))
    ]
    sinr = (best.conj() * (quality @ best)).sum(-2).real.clip(1e-30, None)
    mix = mix @ best / sinr[..., None, :] ** 0.5
    beams, arrival = (solved @ mix).mT, gram @ mix
    spent = (power(beams) * prices.power[:, None, None]).sum(-1)
    length, diffuse = power(beams).sum(-1) + 1e-60, power(arrival[:, :, ports:]).sum(2)
    return Candidates(
        beams / length[..., None] ** 0.5,
        sinr,
        length,
        (1 - spent).clip(0, None),
        arrival[:, :, :ports],
        diffuse,
    )


def _bordered(block: Tensor, value: Tensor, count: int) -> Tensor:
    """[K, P + count, P + count]: `block` [K, P, P], then `value` [K] down the diagonal."""
    ports = block.shape[-1]
    unit = identity(ports + count, block) + 0j
    first, second = unit[:, :ports], unit[:, ports:]
    return first @ block @ first.mT + value[:, None, None] * (second @ second.mT)


@dataclass
class Spending:
    amount: Tensor  # [B, K, P]: the multiple of each candidate's power that is sent
    marginal: Tensor  # [B, K, P]: what one more of that amount is worth
    power_price: Tensor  # [B, 1]


def water_fill(
    offer: Candidates, priority: Tensor, model: RateModel, floor: Tensor = 0
) -> Spending:
    """Maximises the weighted rate less the leakage, within unit power on each subband.

    `priority` [K, P] is zero for a layer that is not to be used. `floor` [K, P] is a share of the
    power that a layer gets even where it would not pay.
    """
    xp, worth = namespace(offer.sinr), model.efficiency * priority
    threshold = model.gap / offer.sinr
    most = threshold * highest_amount(model)
    least = xp.minimum(floor / offer.length, 10 * threshold) * (offer.sinr > 1e-20)

    def amounts(price: Tensor) -> Tensor:
        wanted = worth / (price[..., None] * offer.length + offer.leakage) - threshold
        return xp.minimum(xp.maximum(wanted, least), most)

    def spent(amount: Tensor) -> Tensor:
        return (amount * offer.length).sum((1, 2))[:, None]

    # At `high` nothing pays, or an even split would leave power over.
    keen = xp.amax(constant(worth / (threshold * offer.length)).reshape(len(most), -1), 1)[:, None]
    total = float(constant(worth).sum())
    high = xp.log(keen.clip(None, total) + 1e-100)
    low = xp.log((keen / 4).clip(None, LEAST_POWER_PRICE * float(constant(worth).max())) + 1e-100)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        over = constant(spent(amounts(xp.exp(middle)))) > 1
        low, high = xp.where(over, middle, low), xp.where(over, high, middle)
    # A last secant step uses the power up exactly, and carries the gradient.
    more, fewer = amounts(xp.exp(low)), amounts(xp.exp(high))
    share = ((1 - spent(fewer)) / (spent(more) - spent(fewer)).clip(1e-12, None)).clip(0, 1)
    amount, price = fewer + share[..., None] * (more - fewer), xp.exp(high)
    # Where interference is all that counts, prices hold at any common level of power, and it would
    # drift up only slowly. So spare power is partly spent.
    amount = xp.minimum(amount * spent(amount).clip(1e-4, 1)[..., None] ** -EAGERNESS, most)
    marginal = xp.minimum(
        price[..., None] * offer.length + offer.leakage, worth / (threshold + amount)
    )
    return Spending(amount, marginal, price)


def sent(offer: Candidates, picked: np.ndarray, amplitude: Tensor) -> Tensor:
    """Beams [B, layer, M]: the `picked` of the K x P directions, at `amplitude` [B, layer]."""
    directions = offer.directions
    flat = directions.reshape(len(directions), -1, directions.shape[-1])
    return flat[:, picked.tolist()] * amplitude[..., None]


def fair_prices(offer: Candidates, spending: Spending, rest: Tensor) -> Tensor:
    """[K, P, P]: what each own user's rate would lose to more interference, over the subbands."""
    worth = namespace(rest).linalg.inv(rest)
    weight, receiver = spending.amount * spending.marginal / offer.sinr, worth @ offer.arrival
    known = ((receiver * weight[:, :, None]) @ adjoint(receiver)).mean(0)
    return known + (weight * offer.diffuse).sum(-1).mean(0)[:, None, None] * (worth @ worth)


def deliveries(
    h: np.ndarray, error: np.ndarray | None, w: np.ndarray, owner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The signal power [U] and interference covariance [U, P, P] of beams w [B, layer, M].

    `owner` [layer] is the row of each layer's user. Both are means over the subbands.
    """
    subbands, users, ports, antennas = h.shape
    arrival = (h.reshape(subbands, users * ports, antennas) @ w.mT).transpose(1, 2, 0)
    arrival = arrival.reshape(users, ports, len(owner), subbands) / math.sqrt(subbands)
    wanted = np.arange(users)[:, None] == owner
    signal = (power(arrival).sum((1, 3)) * wanted).sum(1, dtype=float)
    others = (arrival * ~wanted[:, None, :, None]).reshape(users, ports, len(owner) * subbands)
    interference = (others @ adjoint(others)).astype(complex)
    if error is not None and len(owner):
        flat, beams = w.reshape(-1, antennas), w.swapaxes(0, 1)
        leaked = (error.reshape(users, -1) @ (adjoint(flat) @ flat).ravel()).real / subbands
        own = [
            np.vdot(beam, beam @ error[user].T).real / subbands for beam, user in zip(beams, owner)
        ]
        mine = np.bincount(owner, own, users)
        signal += ports * mine
        interference += np.maximum(leaked - mine, 0)[:, None, None] * np.eye(ports)
    return signal, interference
