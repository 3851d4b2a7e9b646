"""Tries an actor on an example before it serves."""

import numpy as np

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.actors.fallback import checked_action
from ddcbf_agent.actors.policy import Policy
from ddcbf_agent.csi.request_csi import Csi
from ddcbf_agent.neighbours.digest import digest_of
from ddcbf_agent.protocol.request import Defaults, parse_request, slot_fields
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.support.errors import UserError, first_line


def example_request(policy: Policy) -> Fields:
    """Returns a request that the policy can serve, with random channels of a usual strength."""
    users, antennas, serve = policy.example()
    csi = np.random.default_rng(0).normal(size=(users, 2 * antennas)).view(complex) * 1e-6
    return slot_fields(0, csi.astype(np.complex64), np.arange(users), serve)


def warm_policy(actor: Actor, bs: int) -> Policy:
    """Returns the actor's policy for a station, once it has given valid beams for an example."""
    try:
        policy = actor.policy(bs)
        request = parse_request(example_request(policy), Defaults())
        for _ in range(3):
            checked_action(policy, request, Csi.as_sent(request), digest_of(bs, 1, []))
        for network in filter(None, [actor.predictor, actor.corrector]):
            network.check()
    except UserError:
        raise
    except Exception as error:
        raise UserError(
            f"{actor.path} fails on an example ({first_line(error)}); fit or export it again"
        ) from None
    return policy
