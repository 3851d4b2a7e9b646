"""The beams that need no actor, and the check that makes an actor give way to them."""

import numpy as np

from ddcbf_agent.actors.layer_policy import wishes_of
from ddcbf_agent.actors.policy import Action, Layers, Policy
from ddcbf_agent.beams import algebra, layers
from ddcbf_agent.neighbours.context import Context
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.neighbours.report import offered_rows
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.tracking.channels import Channels


def checked_action(policy: Policy, request: Request, channels: Channels, digest: Digest) -> Action:
    """The actor's action. Raises if the radio could not use it."""
    if not channels.roster.serve:
        return fallback(request, channels, digest)
    action = policy.act(request, channels, digest)
    parts = action.w.reshape(len(action.w), action.w[0].size)
    for spent in np.vecdot(parts, parts).real.tolist():
        if not spent <= 1.00001:
            raise ValueError("the actor's beams are not finite or exceed the power")
    return action


def fallback(request: Request, channels: Channels, digest: Digest | None = None) -> Action:
    """Equal-power max-SLNR, scaled down to any antenna limit."""
    h, (subbands, users, ports, antennas) = (
        channels.scaled.astype(complex, copy=False),
        channels.h.shape,
    )
    if request.csi is None:
        h, owner, select = _strongest_modes(request, channels, h)
    else:
        select = channels.roster.select
    rows = h.reshape(subbands, users * ports, antennas)
    weight, share = algebra.max_slnr_action(rows, select)
    w = np.zeros((subbands, 0, antennas), complex)
    if len(select):
        # The errors of all estimates leak like so much more noise.
        unsure = (
            0 if request.csi is not None or channels.error is None else np.median(channels.error)
        )
        w = algebra.structured_beams(rows, select, weight / (1 + unsure), share)
        if not np.isfinite(w).all():
            raise FloatingPointError("max-SLNR is not finite")
        if request.antenna_limit is not None:
            w = algebra.scale_to_antenna_limit(w, request.antenna_limit)
    if request.csi is not None:
        return Action(w, weight)
    return Action(
        w, layers=Layers(owner, _rough_rates(request, channels, digest, rows @ w.mT, select))
    )


def _strongest_modes(
    request: Request, channels: Channels, h: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`h` with ports turned to each user's modes over the band, the layers' users, and `select`."""
    roster, wishes, (_, users, ports, _) = channels.roster, wishes_of(request, channels), h.shape
    strength, modes = np.linalg.eigh((h @ layers.adjoint(h)).sum(0))
    value = strength[roster.rows, ::-1] * wishes.priority[:, None]
    rank = np.argsort(np.argsort(-value.ravel(), kind="stable")).reshape(value.shape)
    counts = ((value > 1e-9 * value[:, :1]) & (rank < wishes.max_layers)).sum(1)
    count_of = dict(zip(roster.rows.tolist(), counts if wishes.layers is None else wishes.layers))
    offered = offered_rows(request, roster.users)[0]
    chosen = np.array([row * ports + i for row in offered for i in range(count_of[row])], np.intp)
    select = np.eye(users * ports, dtype=complex)[chosen]
    return layers.adjoint(modes[..., ::-1]) @ h, chosen // ports, select


def _rough_rates(
    request: Request,
    channels: Channels,
    digest: Digest | None,
    arrival: np.ndarray,
    select: np.ndarray,
) -> np.ndarray:
    """[user] from `arrival` [subband, row, layer], for receivers that reject no interference."""
    users, ports = channels.h.shape[1:3]
    rest = 1 + (np.zeros(users) if channels.error is None else channels.error)
    if digest:
        rest += digest.context(channels.roster.ids)[0, :, Context.INTERFERENCE]
    chosen = select.real.argmax(1) if len(select) else np.zeros(0, np.intp)
    received = algebra.power(arrival[:, chosen])
    signal = received.diagonal(0, 1, 2)
    sinr = signal / (rest[chosen // ports] + np.maximum(received.sum(2) - signal, 0))
    return np.bincount(
        chosen // ports, request.rate_model.rate(sinr).sum(0) / max(1, len(sinr)), users
    )
