"""The agent's solve and coupling in torch, for many stations at once.

`precoders/solve.py` and `scheduling/coupling.py` have the equations. The first axes are the
network and the station. Then come B subbands, U users listed cell by cell, K own users, P ports,
L = K P layers and M antennas.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ddcbf_agent.beams.algebra import identity, like, power
from ddcbf_agent.precoders import error_vectors, solve
from ddcbf_agent.scheduling.coupling import FADING_LOSS

_CLOSEST = 0.05  # eigenvalues that differ by less than this share count as equal


def own_part(x: Tensor, axis: int) -> Tensor:
    """Returns `x` [network, station, ...] with only each station's own users on that axis."""
    return x.unflatten(axis, (x.shape[1], -1)).diagonal(0, 1, axis).movedim(-1, 1)


def trace(x: Tensor) -> Tensor:
    return x.diagonal(0, -2, -1).real.sum(-1)


class Costs(NamedTuple):
    h: Tensor  # [B, U, P, M]
    covariance: Tensor | None  # [U, M, M]
    white: Tensor  # [U]
    price: Tensor  # [U, P, P]
    error_price: Tensor  # [U]
    power_price: Tensor  # []
    interference: Tensor  # [K, P, P]: the whole of R
    outside: Tensor  # [K, P]
    foreign_price: Tensor  # [U, P], which a layer's power pays


class Solved(NamedTuple):
    directions: Tensor  # [B, L, M]
    effective: Tensor  # [B, U, P, L]
    error_leakage: Tensor  # [U, L]
    sensitivity: Tensor  # [B, K, layer, P, P]: Omega
    gain: Tensor  # [B, L]
    floor: Tensor  # [B, L]
    coupling: Tensor  # [B, L, L]
    cost: Tensor  # [B, L]


@torch.no_grad()
def _error_vectors(costs: Costs, usual: Tensor, own_costs: Tensor) -> tuple[Tensor, Tensor]:
    """Returns E [K, rank, M] and its credit [K], as `plain_find_error_vectors` does."""
    assert costs.covariance is not None
    covariance, (ports, antennas) = own_part(costs.covariance, 2), costs.h.shape[-2:]
    rank = solve.error_rank(ports, antennas)
    usual = usual + 1e-6 * trace(usual)[..., None, None] * identity(antennas, usual)
    cost = usual[:, :, None] - own_part(costs.error_price, 2)[..., None, None] * covariance
    root = torch.linalg.cholesky_ex(cost - own_costs).L
    beams, energy = like(solve.chirps(rank, antennas).conj().T, root), trace(covariance)
    for _ in range(2):
        beams = torch.linalg.qr(torch.cholesky_solve(covariance @ beams, root)).Q
    rows = beams.mH @ covariance
    gram = rows @ beams + (1e-6 * energy + 1e-60)[..., None, None] * identity(rank, rows)
    flatness = energy**2 / (antennas * power(covariance).sum((-2, -1)) + 1e-60)
    credit = (1 - error_vectors.WHITE_MARGIN * flatness).clamp(min=0.02)
    taken = (credit / error_vectors.STRUCTURED).clamp(max=1)
    rows = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, rows, upper=False)
    return rows * taken.sqrt()[..., None, None], credit / taken.clamp(min=0.2)


def _bordered(matrix: Tensor, border: Tensor, count: int) -> Tensor:
    ports = matrix.shape[-1]
    diagonal = border[..., None] * (torch.arange(ports + count, device=border.device) >= ports)
    return torch.nn.functional.pad(matrix, (0, count, 0, count)) + diagonal.diag_embed()


def _eigenvectors(matrix: Tensor) -> Tensor:
    """Their gradient is that of first-order perturbation, and finite where eigenvalues meet."""
    values, vectors = torch.linalg.eigh(matrix.detach().nan_to_num())
    gap = values[..., None, :] - values[..., None]
    least = (
        _CLOSEST * values[..., None, :].maximum(values[..., None]) + 1e-9 * values[..., -1:, None]
    )
    change = vectors.mH @ (matrix - matrix.detach()) @ vectors
    return vectors + vectors @ (change * gap / (gap**2 + least**2 + 1e-100))


def _directions(costs: Costs, inverse: Tensor) -> Tensor:
    h, (subbands, _, ports, antennas) = costs.h, costs.h.shape[2:]
    priced = costs.price[:, :, None] @ h
    white_cost = costs.power_price + (costs.error_price * costs.white).sum(-1)
    cost = h.flatten(3, 4).mH @ priced.flatten(3, 4)
    cost = cost + white_cost[..., None, None, None] * identity(antennas, h)
    rows, price = own_part(h, 3), own_part(costs.price, 2)
    receiver = torch.linalg.cholesky_ex(inverse).L
    if costs.covariance is not None:
        wideband = (costs.error_price + 0j)[:, :, None] @ costs.covariance.flatten(-2)
        cost = cost + wideband.unflatten(-1, (antennas, antennas))
        with torch.no_grad():
            by_user = (each.movedim(2, 3).flatten(3, 4) for each in (rows, own_part(priced, 3)))
            own_costs = next(by_user).mH @ next(by_user) / subbands
        extra, credit = _error_vectors(costs, cost.mean(2), own_costs)
        rows = torch.cat([rows, extra[:, :, None].expand(-1, -1, subbands, -1, -1, -1)], -2)
        price = _bordered(price, own_part(costs.error_price, 2), extra.shape[-2])
        receiver = _bordered(receiver, (credit * trace(inverse)).sqrt(), extra.shape[-2])
    spread = torch.linalg.solve(cost, rows.flatten(3, 4).mH).unflatten(-1, rows.shape[3:5])
    gram = rows @ (spread := spread.movedim(-2, -3))
    without_own = identity(gram.shape[-1], gram) - price[:, :, None] @ gram
    mix = torch.linalg.solve(without_own, receiver[:, :, None].expand_as(gram))
    best = _eigenvectors(receiver[:, :, None].mH @ gram @ mix).flip(-1)[..., :ports]
    beams = (spread @ (mix @ best)).mT.flatten(3, 4)
    return beams * (power(beams).sum(-1, True) + 1e-60).rsqrt()


def solved(costs: Costs) -> Solved:
    """Returns the candidate layers, and what each would deliver and disturb."""
    inverse = torch.linalg.inv(costs.interference)
    directions, (own, ports) = _directions(costs, inverse), costs.outside.shape[2:]
    effective = (costs.h.flatten(3, 4) @ directions.mT).unflatten(3, (-1, ports))
    leakage = costs.white[..., None].expand(-1, -1, -1, own * ports)
    if costs.covariance is not None:
        beams = directions.movedim(2, -1)
        outer = torch.view_as_real(beams @ beams.mH).flatten(-3) / beams.shape[-1]
        leakage = leakage + (torch.view_as_real(costs.covariance).flatten(-3) @ outer.mT).relu()

    def of_own_layers(x: Tensor, user_axis: int) -> Tensor:
        return x.unflatten(-1, (own, ports)).diagonal(0, user_axis, -2).movedim(-1, user_axis)

    arriving, own_leakage, inverse = (
        own_part(effective, 3),
        own_part(leakage, 2),
        inverse[:, :, None],
    )
    filtered, faded = inverse @ arriving, FADING_LOSS * of_own_layers(own_leakage, 2)[:, :, None]
    receiver = of_own_layers(filtered, 3).mT
    overlap = power(cross := receiver.conj() @ arriving)
    direct = of_own_layers(cross, 3).diagonal(0, -2, -1).real
    gain = direct + faded * trace(inverse)[..., None] + 1e-30
    outer = receiver[..., None] * receiver.conj()[..., None, :]
    omega = outer + faded[..., None, None] * (inverse @ inverse)[..., None, :, :]
    omega = omega / gain[..., None, None]
    at_ports = omega.diagonal(0, -2, -1).real
    coupling = (overlap + faded[..., None] * power(filtered).sum(-2, True)) / gain[..., None]
    coupling = coupling + at_ports.sum(-1, True) * own_leakage[:, :, None, :, None]
    others = 1 - identity(own, gain).repeat_interleave(ports, 1)[:, None]
    apart = gain - (of_own_layers(overlap, 3) / (direct + 1e-30)[..., None, :]).tril(-1).sum(-1)
    cost = (costs.foreign_price[:, :, None, ..., None] * power(effective)).sum((3, 4))
    return Solved(
        directions,
        effective,
        leakage,
        omega,
        gain=(apart * (apart > 1e-4 * gain + 1e-20)).flatten(-2),
        floor=(at_ports * costs.outside[:, :, None, :, None]).sum(-1).flatten(-2),
        coupling=(coupling * others).flatten(3, 4),
        cost=cost + costs.foreign_price.sum(-1)[:, :, None] @ leakage,
    )
