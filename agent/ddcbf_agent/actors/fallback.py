"""The beams that need no actor, and the check that makes an actor give way to them."""

import numpy as np

from ddcbf_agent.actors.policy import Action, Policy
from ddcbf_agent.beams import algebra
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.tracking.channels import Channels


def checked_action(policy: Policy, request: Request, channels: Channels, digest: Digest) -> Action:
    """The actor's action. Raises if the radio could not use it."""
    if not request.roster.serve:
        return fallback(request, channels)
    action = policy.act(request, channels, digest)
    parts = action.w.reshape(len(action.w), -1).view(float)
    for spent in np.vecdot(parts, parts).tolist():
        if not spent <= 1.00001:
            raise ValueError("the actor's beams are not finite or exceed the power")
    return action


def fallback(request: Request, channels: Channels) -> Action:
    """Equal-power max-SLNR, scaled down to any antenna limit."""
    h, select = channels.h * channels.scale, request.roster.select
    weight, share = algebra.max_slnr_action(h, select)
    if not len(select):
        return Action(np.zeros((len(h), 0, h.shape[2]), complex), weight)
    w = algebra.structured_beams(h, select, weight, share)
    if not np.isfinite(w).all():
        raise FloatingPointError("max-SLNR is not finite")
    if request.antenna_limit is not None:
        w = algebra.scale_to_antenna_limit(w, request.antenna_limit)
    return Action(w, weight)
