"""The side of a station that talks to the radio. It holds all state but the sounded channels.

These are all the ways to a beam:

    request without CSI   the planner's plan          -> `from_plan`
    request with CSI      exact, for Shannon's rate   -> the actor's network
                          old, noisy or a capped rate -> a plan that is made on the spot
                          if that fails or is late    -> max-SLNR

A request takes `parse`, `begin`, one of `from_plan` and `with_csi`, and after the reply `commit`.
"""

import math

import numpy as np

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.actors.fallback import checked_action, max_slnr
from ddcbf_agent.actors.policy import Csi, Policy
from ddcbf_agent.actors.warm_up import warm_policy
from ddcbf_agent.native.threads import ONE_THREAD, Threads
from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE, Entry
from ddcbf_agent.neighbours.exchange import Exchange
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.neighbours.report import report
from ddcbf_agent.planning.feedback import FeedbackLoop, Promise
from ddcbf_agent.planning.neighbourhood import Neighbourhood
from ddcbf_agent.planning.outcome import Outcome, outcome_of
from ddcbf_agent.planning.plan import OwnUsers, Plan, Prices, Problem, Terms
from ddcbf_agent.planning.planner import solve
from ddcbf_agent.protocol.clock import Cadence, Clock
from ddcbf_agent.protocol.request import Request, Settings, check_layers, parse_request
from ddcbf_agent.protocol.sounding import Feedback, Sounding
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.responding.decision import (
    Allocated,
    Decision,
    Draft,
    Steered,
    allocated,
    nobody_served,
    steered,
)
from ddcbf_agent.responding.request_csi import RequestTracker
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError, first_line
from ddcbf_agent.tracking.directory import Directory, News

_LATELY = 64  # requests for which a user that is no longer offered stays in the plans
_MOST_UNSETTLED = 3  # decisions in a row that may leave the prices as they were, to catch up


class Responder:
    """What it puts in `news` is for its planner, whose plans come back to `from_plan`."""

    def __init__(
        self,
        bs: int,
        actor: Actor,
        settings: Settings,
        clock: Clock,
        calibration_error_db: float | None = None,
        threads: Threads = ONE_THREAD,
    ) -> None:
        self.bs, self.actor, self.policy = bs, actor, warm_policy(actor, bs)
        self._settings = settings
        self._threads = threads
        self._calibration_error_db = calibration_error_db
        self.cadence, self.directory = Cadence(clock), Directory(clock.slot_ms)
        self.exchange = Exchange(bs, self.cadence)
        self.news: list[News] = []
        self.last: Request | None = None
        self.runs = 0
        self._start_run()

    def _start_run(self) -> None:
        self.runs += 1
        self.feedback = FeedbackLoop(self._calibration_error_db)
        self.request_csi = RequestTracker(
            self.cadence.clock.slot_ms, self.actor.predictor, self._threads
        )
        self._prices: Prices | None = None
        self._expected: Problem | None = None  # until anything is heard or decided
        self._draft: Draft | None = None
        self._wideband: tuple[int, ...] = ()
        self._heard = list[Message](), Neighbourhood.of([])
        self._settled: tuple[Plan, Outcome] | None = None
        self._unsettled = 0  # decisions since then
        self._offered: dict[int, tuple[float, int]] = {}  # priority, and requests since

    def swap_actor(self, actor: Actor, policy: Policy) -> None:
        self.actor, self.policy, self.request_csi.tracker.predictor = actor, policy, actor.predictor

    def add_sounding(self, sounding: Sounding) -> Sounding:
        """Returns it, with its time set."""
        self.cadence.clock.check(sounding.slot)
        sounding.time = self.cadence.note_sounding(sounding.slot)
        sounding.wideband = self._wideband
        self._expected = None
        self.news += self.directory.add(sounding)
        return sounding

    def add_feedback(self, feedback: Feedback) -> None:
        self.cadence.clock.check(feedback.slot)
        self.feedback.add(self.cadence.time_of(feedback.slot), feedback)
        self._expected = None

    def receive(self, message: Message) -> None:
        if message.bs != self.bs:
            self.exchange.add(message)
            self._expected = None

    def parse(self, fields: Fields) -> Request:
        """Raises `RequestError`, and changes nothing."""
        request = parse_request(fields, self._settings, self.last)
        self.cadence.clock.check(request.slot)
        request.time = self.cadence.time_of(request.slot)
        self.policy.check(request)
        if request.layers:
            listed = self.directory.users
            for user, count in zip(request.serve, request.layers):
                if user in listed and count > (ports := listed[user].shape.ports):
                    raise RequestError(
                        "layers", f"layers gives user {user} {count}, and it has {ports} ports"
                    )
            if request.max_layers is None and not listed.keys().isdisjoint(request.serve):
                (antennas, _), _ = self.directory.sounded(request.serve)
                check_layers(request.layers, antennas)
        return request

    def begin(self, request: Request) -> None:
        """For a request that is served in its turn."""
        if self.cadence.starts_run(request.time):
            self.cadence.start_run()
            self.exchange.start_run(request.time)
            self.news += self.directory.restart(request.time)
            self._start_run()
        if request.csi is not None:
            self.request_csi.add(request)

    def problem(self, request: Request) -> Problem | None:
        """For a request without CSI. None if nobody that it offers has been sounded.

        A scheduler mostly offers a good part of those that it offered lately. The problem is then
        the `expected_problem`, which does not depend on the request and can be planned ahead.
        """
        width, offered = self.directory.sounded(request.serve)
        if not offered:
            return None
        usual = self.expected_problem(request.time)
        if (
            usual
            and usual.terms == _terms(request, width)
            and 2 * len(offered) >= len(usual.own.ids)
        ):
            if set(offered).issubset(usual.own.ids):
                return usual
            # Those whose turn has run out with this very request are left behind.
            offered = list({*offered, *self._after(request).keys() & usual.own.ids})
        return self._problem_for(request, width, sorted(offered))

    def expected_problem(self, time: int) -> Problem | None:
        if self._expected is None or self._expected.time != time:
            self._expected = self._expect(time)
        return self._expected

    def _expect(self, time: int) -> Problem | None:
        if not self.last or self.last.csi is not None:
            return None
        width, own = self.directory.sounded(list(self._offered))
        if not own:
            return None
        # Messages age until the next request, and not until the plan's time.
        around = self._around(min(time, self.cadence.expected))
        return self._problem(self.last, time, width, sorted(own), self._offered, around)

    def _problem_for(self, request: Request, width: tuple[int, int], own: list[int]) -> Problem:
        around = self._around(request.time)
        return self._problem(request, request.time, width, own, self._after(request), around)

    def _after(self, request: Request) -> dict[int, tuple[float, int]]:
        """Who has been offered lately once this request is counted, the most recent first."""
        offered = {user: (priority, 0) for user, priority in zip(request.serve, request.priorities)}
        for user, (priority, absent) in self._offered.items():
            if absent < _LATELY and len(offered) < limits.MAX_LAYERED_USERS:
                offered.setdefault(user, (priority, absent + 1))
        return offered

    def _problem(
        self,
        request: Request,
        time: int,
        width: tuple[int, int],
        own: list[int],
        offered: dict[int, tuple[float, int]],
        around: Neighbourhood,
    ) -> Problem:
        priority = [offered[user][0] for user in own]
        absent = [offered[user][1] for user in own]
        return Problem(
            time=time,
            stride=self.cadence.stride,
            terms=_terms(request, width),
            model=request.rate_model,
            max_layers=width[0] if request.max_layers is None else request.max_layers,
            own=OwnUsers(own, priority, absent, list(map(self.feedback.noise, own))),
            prices=self._prices,
            around=around,
            wideband=self._wideband,
            calibration_error=self.feedback.calibration_error,
        )

    def _around(self, time: int) -> Neighbourhood:
        """It is the same object for as long as the same messages count."""
        messages = [each for _, each in self.exchange.usable(time) if each.bs != self.bs]
        if list(map(id, messages)) != list(map(id, self._heard[0])):
            self._heard = messages, Neighbourhood.of(messages)
        return self._heard[1]

    def expect_plan(self, plan: Plan) -> None:
        """Does ahead what `from_plan` would do for any users. Calling it is optional."""
        self._draft = Draft(plan, self.last) if self.last else None

    def from_plan(self, request: Request, plan: Plan | None, failure: str = "") -> Decision:
        """For a request without CSI. A plan that is as old as an unusable message is a fallback."""
        if plan is None:
            return nobody_served(request, self.directory.sounded(request.serve)[0], failure)
        stale = failure or self.cadence.requests_between(plan.time, request.time) > MAX_MESSAGE_AGE
        draft, self._draft = self._draft, None
        if not (draft and draft.suits(plan, request)):
            draft = Draft(plan, request)
        return allocated(request, draft, "fallback" if stale else "actor")

    def with_csi(self, request: Request, in_time: bool = True) -> Decision:
        """`in_time` says whether the actor may run. This changes nothing."""
        failure = ""
        if in_time:
            try:
                return self._act(request)
            except Exception as error:  # whatever an actor does, the radio gets beams
                failure = first_line(error)
        csi = self.request_csi.csi(request)
        return steered(request, csi, max_slnr(request, csi), "fallback", 0, failure)

    def out_of_turn(self, request: Request) -> Decision:
        """For a request with CSI that a newer one has overtaken."""
        csi = Csi.as_sent(request)
        return steered(request, csi, max_slnr(request, csi), "fallback")

    def _needs_plan(self, request: Request) -> bool:
        plain = request.exact and math.isinf(request.rate_model.cap)
        return bool(request.serve) and not plain and not self.actor.design and request.fits_layers

    def _act(self, request: Request) -> Decision:
        assert request.csi is not None
        subbands, users, antennas = request.csi.shape
        if not self._needs_plan(request):
            csi = self.request_csi.csi(request)
            digest = self.exchange.digest(request.time, subbands)
            action = checked_action(self.policy, request, csi, digest)
            decision = steered(request, csi, action, "actor", digest.neighbours)
            decision.decided_by = "actor" if self.actor.trained and request.serve else "max-slnr"
            return decision
        own = request.roster.rows.tolist()
        rows = own + sorted(set(range(users)).difference(own))
        problem = self._problem_for(request, (antennas, subbands), request.serve)
        ids = [request.roster.users[row] for row in rows]
        channels = self.request_csi.channels(request, rows)
        plan = solve(problem, ids, channels, self._threads, protect_all=True)
        return allocated(request, Draft(plan, request))

    def prepare(self) -> None:
        """Does what can be done before the next request. Calling it is optional."""
        last = self.last
        if not last or self._expected or self.exchange.awaits():
            return
        if last.csi is None:
            self._around(self.cadence.expected)
        elif last.serve and not self._needs_plan(last):
            self.policy.prepare(last, self.exchange.digest(self.cadence.expected, len(last.csi)))

    def commit(self, decision: Decision, hurried: bool = False) -> Message:
        """Remembers a decision that was sent, and returns the message for the neighbours.

        If it is `hurried`, the prices and the message may stay as they were.
        """
        request, basis, digest = decision.request, decision.basis, None
        if isinstance(basis, Steered):
            csi, w = basis.csi, basis.action.w
            digest = self.exchange.digest(request.time, len(w))
            message = report(self.bs, request, csi.scaled, w, self.policy.extra(request, csi, w))
        else:
            self._offered = self._after(request)
            if basis:
                message = self._settle(decision, basis, hurried)
            else:
                message = _silence(self.bs, request.slot)
        if request.csi is None:
            self.exchange.add(message)
        else:
            message = self.exchange.publish(message, request, digest)
        self.news += self.directory.after_request(request.time)
        self.cadence.note_request(request.slot)
        self.last = request
        self._expected = None
        return message

    def _settle(self, decision: Decision, basis: Allocated, hurried: bool) -> Message:
        """Takes the new prices, and notes what feedback will be compared with."""
        request, plan = decision.request, basis.plan
        if decision.sinr_db:
            forecast = dict(zip(request.serve, decision.sinr_db))
            promise = Promise(forecast, plan.own, plan.level, basis.sent)
            self.feedback.note_decision(request.time, promise)
        # A plan that serves several requests means that time is short, so it is settled once.
        self._unsettled += 1
        put_off = hurried and self._unsettled <= _MOST_UNSETTLED
        if self._settled is None or (self._settled[0] is not plan and not put_off):
            self._unsettled = 0
            standing = [self._offered.get(user, (0.0, _LATELY)) for user in plan.own.ids]
            try:
                self._settled = plan, outcome_of(plan, basis.allocation, basis.sent, standing)
            except FloatingPointError:
                self._prices = None  # the next plan starts afresh
                return _silence(self.bs, request.slot)
            self._prices = self._settled[1].prices
            # A user stays wideband while its own station is not heard.
            unplanned = self.directory.users.keys() & set(self._wideband).difference(plan.users)
            self._wideband = tuple(sorted(unplanned.union(plan.wideband)))
        _, users, entries, matrices = self._settled[1]
        return Message(self.bs, request.slot, users, entries, matrices=matrices)


def _terms(request: Request, width: tuple[int, int]) -> Terms:
    return Terms(request.power_dbm, request.noise_dbm, request.antenna_limit, width)


def _silence(bs: int, slot: int) -> Message:
    return Message(bs, slot, np.zeros(0, np.int64), np.zeros((1, 0, len(Entry)), np.float32))
