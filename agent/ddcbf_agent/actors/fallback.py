"""The beams that need no actor, and the check that makes an actor give way to them."""

import numpy as np

from ddcbf_agent.actors.policy import Action, Policy
from ddcbf_agent.beams import algebra
from ddcbf_agent.csi.request_csi import Csi
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.protocol.request import Request


def checked_action(policy: Policy, request: Request, csi: Csi, digest: Digest) -> Action:
    """Returns the actor's action. Raises if the radio could not use it."""
    if not request.serve:
        return max_slnr(request, csi)
    action = policy.act(request, csi, digest)
    parts = action.w.reshape(len(action.w), action.w[0].size)
    for spent in np.vecdot(parts, parts).real.tolist():
        if not spent <= 1.00001:
            raise ValueError("the actor's beams are not finite or exceed the power")
    return action


def max_slnr(request: Request, csi: Csi) -> Action:
    """Returns max-SLNR at equal power, scaled down to any antenna limit."""
    h, select = csi.scaled, request.roster.select
    weight, share = algebra.max_slnr_action(h, select)
    if not request.serve:
        return Action(h[:, :0], weight)
    w = algebra.structured_beams(h, select, weight, share)
    if not np.isfinite(w).all():
        raise FloatingPointError("max-SLNR is not finite")
    if request.antenna_limit is not None:
        w = algebra.scale_to_antenna_limit(w, request.antenna_limit)
    return Action(w, weight)
