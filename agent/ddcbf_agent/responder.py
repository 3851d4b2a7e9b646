"""The side of a station that answers the radio. It holds all state but the tracker's.

A request takes `parse`, `begin` and `decide`, and after its reply `commit`. `decide` takes the
first of these that can serve it:

    without CSI   a plan on tracked soundings, else RZF on the newest soundings
    with CSI      a plan on tracked CSI, if the CSI is old or noisy and the plan knows better,
                  else a plan or the steering network on the CSI as it is, else max-SLNR
"""

import math
from typing import Protocol

import numpy as np

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.actors.policy import Policy
from ddcbf_agent.actors.warm_up import warm_policy
from ddcbf_agent.csi.directory import Directory, Update
from ddcbf_agent.csi.request_csi import RequestChannels, as_sounding
from ddcbf_agent.native.threads import ONE_THREAD, Threads
from ddcbf_agent.neighbours.context import Context, Entry
from ddcbf_agent.neighbours.exchange import Exchange
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.neighbours.report import report
from ddcbf_agent.precoders.floor import Floor
from ddcbf_agent.precoders.interface import Precoder
from ddcbf_agent.precoders.one_beam import ActorPrecoder, MaxSlnr, RequestScene
from ddcbf_agent.precoders.own.plug_in import Caller
from ddcbf_agent.precoders.own.precoder import OwnPrecoder
from ddcbf_agent.precoders.pricing import Pricing
from ddcbf_agent.precoders.rzf import Rzf
from ddcbf_agent.protocol.clock import Cadence
from ddcbf_agent.protocol.network import StationSettings
from ddcbf_agent.protocol.request import Request, check_layers, parse_request
from ddcbf_agent.protocol.sounding import Feedback, Sounding
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.scheduling.decision import (
    Allocated,
    Decision,
    Steered,
    decided,
    nobody_served,
    repeated,
)
from ddcbf_agent.scheduling.fairness import Fairness
from ddcbf_agent.scheduling.plan import Plan, Problem
from ddcbf_agent.scheduling.scheduler import Scheduler, has_layers, suits, terms_of
from ddcbf_agent.support.errors import RequestError, UserError, first_line, require

# Why a reply has the simple beams:
UNPLANNED = "no plan was made for these users and powers"
STALE = "the newest plan is old"
LATE = "the precoder would have been late; raise --budget-ms if the radio can wait"
FAILED = "the decision failed: "
SUPERSEDED = "a newer request was already waiting"

DDPG_AND_OWN = "a DDPG actor is a precoder itself, so give it or your own precoder, and not both"

_FRESH_ROUNDS = 2  # for which a plan beats RZF on any soundings, by its denoising and its prices
_USABLE_ROUNDS = 50  # for which it beats a late reply that takes the planner's time


class Plans(Protocol):
    """A planner, as its responder sees it. It takes the responder's `updates` as it needs them."""

    @property
    def blocking(self) -> bool:
        """Whether a request has the time to wait for a fresh plan."""

    def fresh(self, problem: Problem) -> Plan | None:
        """Returns the plan for that problem, unless the planner fails or time runs out."""

    def nearest(self, time: int) -> Plan | None:
        """Returns the finished plan that was made for the nearest time."""


class Responder:
    def __init__(
        self,
        bs: int,
        actor: Actor,
        settings: StationSettings,
        threads: Threads = ONE_THREAD,
        own: Caller | None = None,
    ) -> None:
        """A user's `own` precoder takes the place of pricing and of the actor's decisions."""
        self.bs, self._settings, self.own = bs, settings, own and OwnPrecoder(own, threads)
        self.cadence, self.directory = Cadence(settings.clock), Directory(settings.clock)
        self.exchange = Exchange(bs, self.cadence)
        self._threads, self._rzf = threads, Rzf(threads)
        self.swap_actor(actor, warm_policy(actor, bs))
        self.updates: list[Update] = []  # for the planner
        self.last: Decision | None = None
        self.runs = 0
        self._start_run()

    def _start_run(self) -> None:
        self.runs += 1
        parts = self.bs, self.cadence, self.directory, self.exchange
        self.scheduler = Scheduler(*parts, self._settings.calibration_error_db, bool(self.own))
        self._fairness = Fairness() if self._settings.fairness == "proportional" else None
        self._request_channels = RequestChannels()
        self._untracked: Request | None = None  # whose CSI the planner has yet to get
        self._floor = Floor(self._rzf, self.cadence, self.directory, self.scheduler)
        self.last = None

    def swap_actor(self, actor: Actor, policy: Policy) -> None:
        self.actor, self.policy = actor, policy
        require(not (self.own and actor.design), DDPG_AND_OWN)
        self._actor_precoder = ActorPrecoder(actor, policy, self.exchange)

    def add_sounding(self, sounding: Sounding) -> Sounding:
        """Stores a sounding, and returns it with its time set."""
        self.cadence.clock.check(sounding.slot)
        sounding.time = self.cadence.note_sounding(sounding.slot)
        sounding.statistical, self._floor.outdated = self.scheduler.statistical, True
        self.updates += self.directory.add(sounding)
        self.scheduler.add_sounding(sounding)
        return sounding

    def add_feedback(self, feedback: Feedback) -> None:
        self.cadence.clock.check(feedback.slot)
        self.scheduler.add_feedback(self.cadence.time_of(feedback.slot), feedback)

    def receive(self, message: Message) -> None:
        if message.bs != self.bs:
            self.exchange.add(message)

    def parse(self, fields: Fields) -> Request:
        """Returns the request, or raises `RequestError`. It changes nothing."""
        usual = self.last.request if self.last else None
        request = parse_request(fields, self._settings.defaults, usual)
        self.cadence.clock.check(request.slot)
        request.time = self.cadence.time_of(request.slot)
        self.policy.check(request)
        if request.layers or request.band:
            self._check_against_soundings(request)
        return request

    def _check_against_soundings(self, request: Request) -> None:
        (antennas, subbands), sounded = self.directory.sounded(request.serve)
        if request.band and self.directory.users and request.band.stop > subbands:
            last = request.band.stop - 1
            raise RequestError(
                "band", f"band ends at subband {last}, and soundings have {subbands}; count from 0"
            )
        if not (request.layers and sounded):
            return
        listed, fixed = self.directory.users, 0
        for user, count in zip(request.serve, request.layers):
            if count and user in listed and count > (ports := listed[user].shape.ports):
                raise RequestError(
                    "layers", f"layers gives user {user} {count}, and it has {ports} ports"
                )
            fixed += bool(count)
        if request.max_layers is None:
            check_layers(request.layers, antennas)
        if fixed > (most := self.scheduler.most_users(sounded)):
            raise RequestError(
                "layers", f"layers names {fixed} users, and the limit at this size is {most}"
            )

    def begin(self, request: Request) -> None:
        """Takes a request that is served in its turn."""
        if self.cadence.starts_run(request.time):
            self.cadence.start_run()
            self.exchange.start_run(request.time)
            self.updates += (kept := self.directory.restart(request.time))
            self._start_run()
            for sounding in (each for each in kept if isinstance(each, Sounding)):
                self.scheduler.add_sounding(sounding)
        if self._fairness:
            request.weights = self._fairness.priorities(request)
        # A radio that refreshes its CSI every few slots has an age of zero now and then.
        if self._is_tracked(request) or (request.exact and self.tracks_requests):
            self._untracked = request

    def decide(
        self, request: Request, plans: Plans, in_time: bool = True, corrected: bool = True
    ) -> Decision:
        """Returns the beams.

        `in_time` says whether the budget has room for a precoder to run here. If not, a request
        with CSI gets the simple beams, and one without makes do with an older plan. `corrected`
        says the same of the corrector, in a plan that is made here.
        """
        if request.csi is None:
            return self._from_soundings(request, plans, in_time)
        if not in_time:
            return self.simple_beams(request, LATE)
        try:
            return self._from_request(request, plans, corrected)
        except UserError:  # of a precoder in the user's own process, who should see it
            raise
        except Exception as error:  # whatever an actor does, the radio gets beams
            return self.simple_beams(request, f"{FAILED}{first_line(error)}")

    def _from_soundings(self, request: Request, plans: Plans, in_time: bool) -> Decision:
        width, users = self.directory.sounded(request.serve)
        if not users:
            return nobody_served(request, width, self.own.name if self.own else Pricing.name)
        plan = None
        if plans.blocking:
            plan = plans.fresh(problem := self.scheduler.awaited_problem(request, width, users))
            users = [user for user in users if user in problem.own.ids]
        plan = plan or plans.nearest(request.time)
        ages = [request.time - self.directory.users[user].newest for user in users]
        if not (
            plan and suits(plan, terms_of(request, width), users) and has_layers(plan, request)
        ):
            reason = UNPLANNED
        elif self._is_stale(plan, request, sum(ages) / len(ages), in_time):
            reason = STALE
        else:
            return repeated(self.last, request, plan) or decided(request, plan)
        try:
            plan = self._floor.plan(request, width, users, in_time)
            decision = repeated(self.last, request, plan) or decided(request, plan)
        except FloatingPointError as error:
            decision, reason = nobody_served(request, width, Rzf.name), first_line(error)
        decision.fallback = reason
        return decision

    def _is_stale(self, plan: Plan, request: Request, csi_age_slots: float, in_time: bool) -> bool:
        fresh_rounds = _FRESH_ROUNDS if in_time else _USABLE_ROUNDS
        fresh_slots = fresh_rounds * max(1, self.cadence.rounds.stride)
        return abs(request.time - plan.time) > max(fresh_slots, csi_age_slots)

    def _from_request(self, request: Request, plans: Plans, corrected: bool) -> Decision:
        scene = self._scene(request, settles=plans.blocking)
        if self._is_tracked(request) and (plan := self._tracked_plan(scene, plans)):
            return decided(request, plan)
        precoder: Precoder = self._actor_precoder
        if self._is_priced(request):
            precoder = self.own or Pricing(
                self.actor.corrector if corrected else None, self._threads
            )
        return decided(request, precoder.precode(scene))

    def _tracked_plan(self, scene: RequestScene, plans: Plans) -> Plan | None:
        """Returns a plan on predicted channels, if one beats the request's own CSI."""
        request = scene.request
        if plans.blocking:
            self._track_request()
            return plans.fresh(scene.problem)
        plan, terms = plans.nearest(request.time), terms_of(request, scene.csi.h.shape[::-2])
        if (
            not plan
            or not suits(plan, terms, request.serve)
            or self._is_stale(plan, request, 0, True)
        ):
            return None
        as_sent = scene.channels.unknown_share[: len(request.serve)]
        return plan if plan.uncertainty * len(as_sent) < as_sent.sum() else None

    def simple_beams(self, request: Request, reason: str) -> Decision:
        """Returns max-SLNR's beams for a request with CSI. It changes nothing."""
        decision = decided(request, MaxSlnr().precode(self._scene(request)))
        decision.fallback = reason
        return decision

    def _scene(self, request: Request, settles: bool = False) -> RequestScene:
        def problem() -> Problem:
            assert request.csi is not None
            subbands, _, antennas = request.csi.shape
            return self.scheduler.problem_for(request, (antennas, subbands), request.serve, settles)

        return RequestScene(request, self._request_channels, problem)

    def _is_priced(self, request: Request) -> bool:
        """Says whether a request with CSI gets a plan, and not one beam a user from a network."""
        if not (request.serve and request.fits_layers) or self.actor.design:
            return False
        assert request.csi is not None
        plain = request.exact and math.isinf(request.rate_model.cap) and not self._fairness
        return bool(self.own) or not (plain and self.actor.steers(request.csi, len(request.serve)))

    def corrects(self, request: Request) -> bool:
        """Says whether the actor's corrector has a part in a request with CSI."""
        return bool(self.actor.corrector and not self.own and self._is_priced(request))

    def _is_tracked(self, request: Request) -> bool:
        return request.csi is not None and not request.exact and self._is_priced(request)

    @property
    def tracks_requests(self) -> bool:
        """Whether the last request brought CSI that the planner tracks."""
        return self.last is not None and self._is_tracked(self.last.request)

    def _track_request(self) -> None:
        if not (request := self._untracked):
            return
        self._untracked, sounding, listed = None, as_sounding(request), self.directory.users
        stamp = sounding.time, sounding.shape
        rows = [
            row
            for row, user in enumerate(sounding.users)
            if user not in listed or (listed[user].newest, listed[user].shape) != stamp
        ]
        if rows:
            sounding.users, sounding.sent = (
                [sounding.users[row] for row in rows],
                sounding.sent[rows],
            )
            self.updates += self.directory.add(sounding)

    def prepare(self) -> None:
        """Does what can be done before the next request. Calling it is optional."""
        if not self.last or self.exchange.awaits():
            return
        last, time = self.last.request, self.cadence.requests.expected
        if not isinstance(self.last.basis, Steered):
            self.exchange.neighbourhood(time)
        elif last.serve:
            self.policy.prepare(last, self.exchange.digest(time, len(self.last.basis.csi.h)))

    def commit(self, decision: Decision, hurried: bool = False) -> Message:
        """Remembers a decision that was sent, and returns the message for the neighbours.

        If they have nothing new to hear, it is the same object as the last time. If it is
        `hurried`, the prices may wait for a later request.
        """
        request, basis = decision.request, decision.basis
        starts_round = self.cadence.starts_round(request.time)
        if isinstance(basis, Steered):
            message = self._report(request, basis, starts_round)
        else:
            message = self.scheduler.commit(decision, starts_round, hurried)
            if self._fairness:
                self._fairness.note(request.serve, _rates(request, basis), starts_round)
        self._track_request()
        if self._is_tracked(request):
            self._request_channels.note(request)
        self.updates += self.directory.after_request(request.time, starts_round)
        self.cadence.note_request(request.slot)
        self.last = decision
        return message

    def _report(self, request: Request, basis: Steered, starts_round: bool) -> Message:
        csi, w = basis.csi, basis.action.w
        digest = self.exchange.digest(request.time, len(w))
        message = report(self.bs, request, csi.scaled, w, self.policy.extra(request, csi, w))
        if self._fairness:
            own = message.entries[:, message.users.searchsorted(request.serve)]
            others = digest.context(np.array(request.serve, np.int64))[..., Context.INTERFERENCE]
            sinr = own[..., Entry.SIGNAL] / (1 + own[..., Entry.INTERFERENCE] + others)
            rates = request.rate_model.rate(sinr).mean(0).tolist()
            self._fairness.note(request.serve, rates, starts_round)
        return self.exchange.publish(message, request, digest)


def _rates(request: Request, basis: Allocated | None) -> list[float]:
    """Returns what each offered user is expected to get, in bit/s/Hz of the whole band."""
    if basis is None:
        return []
    plan = basis.on_band
    share = len(plan.directions) / plan.terms.width[1] * request.rate_model.efficiency / math.log(2)
    nats = dict(
        zip(plan.own.ids, basis.allocation.nats.reshape(-1, plan.layers_each).sum(1).tolist())
    )
    return [share * nats.get(user, 0) for user in request.serve]
