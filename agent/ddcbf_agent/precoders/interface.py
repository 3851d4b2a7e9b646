"""Says what every precoder gets and gives."""

from typing import Protocol

import numpy as np

from ddcbf_agent.csi.channels import Channels
from ddcbf_agent.native.library import Structure
from ddcbf_agent.scheduling import coupling
from ddcbf_agent.scheduling.decision import Steered
from ddcbf_agent.scheduling.plan import Plan, Problem


class Scene:
    """Holds what a station knows when it precodes."""

    latest: np.ndarray  # the newest soundings in the shape of `channels.h`, if a precoder asks

    def __init__(self, problem: Problem, channels: Channels) -> None:
        self.problem, self.channels = problem, channels


class Precoder(Protocol):
    name: str  # as in a reply's `decided_by`

    def precode(self, scene: Scene) -> Plan | Steered:
        """Returns candidate layers, among which each request then picks, or else whole beams."""


def white_error(problem: Problem, channels: Channels) -> np.ndarray:
    """Returns the power [N] of the error that the channels' covariance does not hold.

    The reciprocity error is the same in every sounding, so no tracker sees it.
    """
    unseen = problem.calibration_error * channels.level
    return unseen + channels.unknown if channels.covariance is None else unseen


def plan_of(
    problem: Problem, channels: Channels, solved: Structure, other_price: np.ndarray, name: str
) -> Plan:
    """Returns the plan for directions that have been `solved` for, as by `solve.precode`.

    A layer pays `other_price` [N, P] for its interference, which is zero for the own users.
    """
    own, work = len(problem.own.ids), coupling.coupling(solved, other_price)
    tables = coupling.couple(solved, work)
    if channels.sounded is not None:
        tables.gain[:] *= np.repeat(channels.sounded[:own], solved.ports, 0)
    return Plan(
        time=problem.time,
        terms=problem.terms,
        decided_by=name,
        users=channels.users,
        own=problem.own,
        ports=channels.ports[:own],
        neighbours=problem.neighbourhood.stations,
        directions=solved.directions,
        tables=tables,
        step=work.step,
        effective=work.sampled_effective,
        inverse_interference=solved.receiver,
        error_leakage=work.error_leakage,
        level=channels.level[:own].tolist(),
        uncertainty=sum(channels.unknown_share[:own].tolist()) / own,
    )
