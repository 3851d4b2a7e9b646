"""Makes an ordinary plan from the newest soundings, for a request that no other plan suits."""

from ddcbf_agent.csi.directory import Directory
from ddcbf_agent.csi.newest import newest_channels
from ddcbf_agent.precoders.interface import Scene
from ddcbf_agent.precoders.rzf import Rzf
from ddcbf_agent.protocol.clock import Cadence
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.scheduling.plan import Plan
from ddcbf_agent.scheduling.scheduler import Scheduler, terms_of

_KEPT_ROUNDS = 4  # a usual sounding period, for which a plan that overran the budget is used again


class Floor:
    def __init__(
        self, rzf: Rzf, cadence: Cadence, directory: Directory, scheduler: Scheduler
    ) -> None:
        self._rzf, self._cadence, self._directory = rzf, cadence, directory
        self._scheduler = scheduler
        self._kept: tuple[int, Plan] | None = None  # with its round
        self.outdated = False  # whether a sounding has come since it was made

    def plan(
        self, request: Request, width: tuple[int, int], users: list[int], in_time: bool
    ) -> Plan:
        """Returns a plan for the best of these sounded users.

        The last one serves again for the same users in the same round. If a new one would not be
        `in_time`, the last one serves for longer, as long as it has most of the users.
        """
        listed, terms = self._directory.users, terms_of(request, width)
        ports = max(listed[user].shape.ports for user in users)
        most = Rzf.most_users(width[0], ports, request.max_layers)
        users = self._scheduler.shortlist(
            request, users, min(most, self._scheduler.most_users(users))
        )
        now = self._cadence.round_of(request.time)
        if self._kept and self._kept[1].terms == terms:
            then, plan = self._kept
            if now == then and plan.own.ids == users and not self.outdated:
                return plan
            has_most = 2 * len(set(users).difference(plan.own.ids)) < len(users)
            if not in_time and now - then < _KEPT_ROUNDS and has_most and not request.layers:
                return plan
        parts = [list(listed[user].parts.values()) for user in users]
        channels = newest_channels(users, parts, request.time, terms.power_dbm, terms.noise_dbm)
        plan = self._rzf.precode(
            Scene(self._scheduler.problem_for(request, width, users), channels)
        )
        self._kept, self.outdated = (now, plan), False
        return plan
