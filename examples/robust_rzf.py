"""A precoder of your own: regularised zero-forcing that allows for the errors of its CSI.

ddcbf-sim evaluate nr.h5 --radio field --precoder robust_rzf.py:robust_rzf
"""

import numpy as np


def robust_rzf(channel, error, priority, max_layers):
    """Returns w [subband, own user, port, antenna]. Power and noise are one."""
    subbands, _, ports, antennas = channel.shape
    own = len(priority)
    # Each user's layers follow the eigenmodes of its channel, the strongest first.
    gains, modes = np.linalg.eigh(channel[:, :own] @ channel[:, :own].conj().mT)
    rows = (modes.conj().mT @ channel[:, :own])[:, :, ::-1]
    # Every user is disturbed through its channel, and through what is not known of it.
    unknown = np.trace(error, axis1=1, axis2=2).real / antennas
    weight = 1 / (1 + unknown)
    heard = (channel * weight[:, None, None] ** 0.5).reshape(subbands, -1, antennas)
    cost = heard.conj().mT @ heard + ports * np.tensordot(weight, error, 1)
    cost += own * ports * np.eye(antennas)
    w = np.linalg.solve(cost, rows.reshape(subbands, -1, antennas).conj().mT).mT
    w /= np.linalg.norm(w, axis=-1, keepdims=True) + 1e-30
    # The layers of the highest weighted rate share the power equally.
    sinr = gains[..., ::-1].mean(0).clip(0) * weight[:own, None] / (own * ports)
    worth = (priority[:, None] * np.log1p(sinr)).ravel()
    chosen = np.argsort(-worth)[: min(max_layers, max(1, antennas // 2))]
    share = np.zeros(own * ports)
    share[chosen] = 1 / len(chosen)
    return (w * share[:, None] ** 0.5).reshape(subbands, own, ports, antennas)
