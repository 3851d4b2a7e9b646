"""Sets the problems that precoders solve, and learns from the decisions that are sent."""

import math
from collections import Counter, deque
from dataclasses import dataclass, replace

import numpy as np

from ddcbf_agent.csi.directory import Directory
from ddcbf_agent.neighbours.context import HOLD_ROUNDS, Entry
from ddcbf_agent.neighbours.exchange import Exchange
from ddcbf_agent.neighbours.message import MAX_POWER, Message
from ddcbf_agent.neighbours.neighbourhood import ByPort, Neighbourhood, add, padded
from ddcbf_agent.protocol.clock import Cadence
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.protocol.sounding import Feedback, Sounding
from ddcbf_agent.scheduling.decision import Allocated, Decision
from ddcbf_agent.scheduling.feedback import FeedbackLoop, Forecast
from ddcbf_agent.scheduling.offers import Offers
from ddcbf_agent.scheduling.plan import OwnUsers, Plan, Problem, Terms
from ddcbf_agent.scheduling.prices import PriceBook
from ddcbf_agent.support import limits
from ddcbf_agent.support.units import channel_scale, decibels


@dataclass(frozen=True)
class SchedulerTuning:
    likely: float = 0.25  # the presence from which a plan counts on a user
    protected: float = 0.1  # the same for neighbours; protecting idler users gains nothing
    avoided: float = 0.01  # the presence from which the other beams of a plan avoid a user enough
    # Idle users fill a plan up to this many. Their beams are then ready when their data comes.
    planned_users: int = 16
    settling_rounds: int = 3  # at the start of a run; from `tools/benchmarks/sectors.py`
    most_put_off: int = 2  # rounds for which a responder that is behind leaves the prices
    usual_rounds: int = 8  # of which the most common powers are planned for


TUNING = SchedulerTuning()


def terms_of(request: Request, width: tuple[int, int]) -> Terms:
    return Terms(request.power_dbm, request.noise_dbm, request.antenna_limit, width)


def has_layers(plan: Plan, request: Request) -> bool:
    """Says whether a plan can send the layers that a request has fixed."""
    if plan.power is None or not request.layers:
        return True
    used = dict(zip(plan.own.ids, plan.power.any(1).reshape(-1, plan.layers_each).sum(1)))
    return all(
        (count or 0) <= used.get(user, math.inf)
        for user, count in zip(request.serve, request.layers)
    )


def suits(plan: Plan, terms: Terms, users: list[int]) -> bool:
    """Says whether a plan that was made ahead can serve these users.

    No beam avoids a user that was not expected, so there may be only few of those.
    """
    row_of = {user: row for row, user in enumerate(plan.own.ids)}
    if plan.terms != terms or not all(
        user in row_of and plan.ports[row_of[user]] for user in users
    ):
        return False
    unexpected = sum(plan.own.presence[row_of[user]] < TUNING.avoided for user in users)
    return unexpected <= max(1, len(users) // 3)


class Scheduler:
    """Holds all that one run has taught a station about its own users."""

    def __init__(
        self,
        bs: int,
        cadence: Cadence,
        directory: Directory,
        exchange: Exchange,
        calibration_error_db: float | None,
        powers_stand: bool = False,
    ) -> None:
        """If a precoder's `powers_stand`, any power for a user that is not offered is lost."""
        self._powers_stand = powers_stand
        self._bs, self._cadence, self._directory, self._exchange = bs, cadence, directory, exchange
        self.offers, self.prices = Offers(), PriceBook()
        self.feedback = FeedbackLoop(calibration_error_db)
        self.statistical: tuple[int, ...] = ()  # as in `Problem`
        self._last: Request | None = None
        self._powers: deque[tuple[float, float, float | None]] = deque(maxlen=TUNING.usual_rounds)
        self._early_cqi_db: dict[int, float] = {}  # until a request has said what the powers are
        # What other cells last sent at each user's ports while it was served, and so protected.
        self._interference: ByPort = {}
        self._expected: tuple[tuple[int, int], Problem | None] | None = None
        self._priced: set[tuple[int, range | None]] = set()  # the users and bands of this round
        self._delivered: ByPort = {}  # in one slot: the signal, and then the interference
        self._priced_plan: tuple[Plan | None, int] = None, 0  # with its round
        self._message: Message | None = None
        self._silent_rounds = 0  # that have begun since that message

    def add_sounding(self, sounding: Sounding) -> None:
        self._expected = None
        for row, (user, cqi_db) in enumerate(zip(sounding.users, sounding.cqi_db or ())):
            if cqi_db is not None and user in self._directory.users:
                self._early_cqi_db[user] = decibels(sounding.gain(row)) - cqi_db
        if self._powers:
            self._take_cqi(*self._usual_powers()[:2])

    def _take_cqi(self, power_dbm: float, noise_dbm: float) -> None:
        for user, noise_over_power_db in self._early_cqi_db.items():
            self.feedback.add_cqi(user, noise_over_power_db + power_dbm - noise_dbm)
        self._early_cqi_db.clear()

    def add_feedback(self, time: int, feedback: Feedback) -> None:
        self.feedback.add(time, feedback)
        self._expected = None

    def _usual_powers(self) -> tuple[float, float, float | None]:
        """Returns the most common ones, or of several the latest."""
        return Counter(reversed(self._powers)).most_common(1)[0][0]

    def shortlist(self, request: Request, users: list[int], most: int) -> list[int]:
        """Returns the `most` of these users that gain most alone, and any with fixed layers."""
        if len(users) <= most:
            return users
        gain = channel_scale(request.power_dbm, request.noise_dbm) ** 2
        priority = dict(zip(request.serve, request.priorities))
        fixed = dict(zip(request.serve, request.layers or ()))

        def merit(user: int) -> float:
            listed = self._directory.users[user]
            snr = gain * listed.gain * listed.shape.antennas / self.feedback.noise(user)
            return priority[user] * math.log1p(snr)

        given = [user for user in users if fixed.get(user)]
        free = sorted((user for user in users if fixed.get(user) is None), key=merit, reverse=True)
        return given + free[: max(0, most - len(given))] or users[:1]

    def most_users(self, users: list[int]) -> int:
        """Returns how many of these sounded users one plan has room for."""
        ports, _, subbands = max(self._directory.users[user].shape for user in users)
        most = math.isqrt(limits.MAX_LAYER_COUPLINGS // subbands) // ports
        return min(most, limits.MAX_LAYERED_USERS)

    def problem_for(
        self, request: Request, width: tuple[int, int], users: list[int], settles: bool = True
    ) -> Problem:
        """Returns the problem of serving just these `users` of a request."""
        self._take_cqi(request.power_dbm, request.noise_dbm)
        priority = dict(zip(request.serve, request.priorities))
        own = self._own(users, priority, dict.fromkeys(users, 1.0))
        around = self._exchange.neighbourhood(request.time)
        timing = request.time, self._cadence.requests.stride
        problem = self._problem(request, *timing, terms_of(request, width), own, around)
        return problem if settles else problem._replace(settling_rounds=0)

    def awaited_problem(
        self, request: Request, width: tuple[int, int], users: list[int]
    ) -> Problem:
        """Returns the problem whose plan a request without CSI waits for, if it has the time.

        If the request is much as expected, that is the expected problem, which may have been solved
        already. So the choice does not depend on timing.
        """
        if (usual := self.expected_problem(request.time)) and usual.terms == terms_of(
            request, width
        ):
            absent = dict(zip(usual.own.ids, usual.own.presence))
            if (
                not self._powers_stand
                and all(absent.pop(user, 0) for user in users)
                and 2 * sum(absent.values()) <= len(users)
            ):
                return usual
        return self.problem_for(
            request, width, self.shortlist(request, users, self.most_users(users))
        )

    def expected_problem(self, time: int, rounds: int = 0) -> Problem | None:
        """Returns the problem of the users that are likely to be offered, or None if nobody is.

        It is for one request at `time`, or for all the requests of the next few `rounds`.
        """
        if not self._last:
            return None
        # Messages age until the next request, and not until the plan's time.
        around = self._exchange.neighbourhood(min(time, self._cadence.requests.expected))
        key, kept = self._expected or (None, None)
        if key != (time, rounds) or (kept and kept.neighbourhood is not around):
            kept = self._expect(self._last, time, rounds, around)
            self._expected = (time, rounds), kept
        return kept

    def _expect(
        self, last: Request, time: int, rounds: int, around: Neighbourhood
    ) -> Problem | None:
        presence = self.offers.presence(max(1, rounds))
        width, users = self._directory.sounded(sorted(presence, key=lambda user: -presence[user]))
        count = sum(presence[user] >= TUNING.likely for user in users)
        spare = 1 if self._powers_stand else TUNING.planned_users
        if not (count := max(count, spare * bool(rounds and users))):
            return None
        users = sorted(users[: min(count, self.most_users(users))])
        own = self._own(users, self.offers.priority, presence)
        stride = (self._cadence.rounds if rounds else self._cadence.requests).stride
        return self._problem(last, time, stride, Terms(*self._usual_powers(), width), own, around)

    def _own(
        self, users: list[int], priority: dict[int, float], presence: dict[int, float]
    ) -> OwnUsers:
        noise = list(map(self.feedback.noise, users))
        return OwnUsers(
            users, [priority[it] for it in users], [presence[it] for it in users], noise
        )

    def _problem(
        self,
        like: Request,
        time: int,
        stride: int,
        terms: Terms,
        own: OwnUsers,
        around: Neighbourhood,
    ) -> Problem:
        outside, prices = [], self.prices.of(own.ids)
        for user, noise in zip(own.ids, own.noise):
            paused = user not in self.offers.in_round and user in self._interference
            met = (self._interference if paused else around.interference).get(user)
            outside.append([noise + each for each in padded(met, limits.MAX_PORTS)])
        overheard = None
        if like.csi is not None:
            overheard = sorted(set(like.roster.users).difference(own.ids))
        return Problem(
            time=time,
            stride=stride,
            terms=terms,
            model=like.rate_model,
            max_layers=terms.width[0] if like.max_layers is None else like.max_layers,
            own=own,
            outside=np.array(outside),
            prices=prices,
            settling_rounds=0 if any(prices.known) else TUNING.settling_rounds,
            neighbourhood=around,
            overheard=overheard,
            statistical=self.statistical,
            calibration_error=self.feedback.calibration_error,
        )

    def commit(self, decision: Decision, starts_round: bool, hurried: bool) -> Message:
        """Learns from a decision that was sent, and returns the station's message.

        Prices move once in a round for each user. Until they do, the message is the same object.
        """
        request, basis = decision.request, decision.basis
        if starts_round:
            self._start_round(request)
        self.offers.note(request.serve, request.priorities)
        self._last, self._expected = request, None
        unpriced = {(user, request.band) for user in request.serve} - self._priced
        if isinstance(basis, Allocated) and decision.sinr_db:
            forecast_db, plan = dict(zip(request.serve, decision.sinr_db)), basis.plan
            forecast = Forecast(forecast_db, plan.own, plan.level, basis.allocation.sent)
            self.feedback.note_decision(request.time, forecast)
        put_off = hurried and self._silent_rounds <= TUNING.most_put_off
        if self._message and (put_off or not (unpriced or self._silent_rounds)):
            return self._message
        self._silent_rounds = 0
        self._priced |= unpriced
        if self._message and self._adds_nothing(request, basis):
            self._message = replace(self._message, slot=request.slot)
        else:
            if not self._message or self._message.slot != request.slot:
                self._delivered = {}
            if isinstance(basis, Allocated):
                self._update_prices(request, basis)
            self._message = self._report(request.slot)
        self._exchange.add(self._message)
        return self._message

    def _adds_nothing(self, request: Request, basis: object) -> bool:
        """Says whether a decision is from a plan that has moved the prices in an earlier round.

        That happens only where time is short, and the same plan would say much the same again.
        """
        plan, first_round = self._priced_plan
        again = isinstance(basis, Allocated) and basis.plan is plan
        known = all(map(self.prices.knows, request.serve))
        return again and known and first_round < self._cadence.round_of(request.time)

    def _start_round(self, request: Request) -> None:
        met = self._exchange.neighbourhood(request.time).interference
        self._interference.update((user, met.get(user, [])) for user in self.offers.in_round)
        self.feedback.start_round(self.offers.in_round)
        self.prices.forget(gone := self.offers.start_round())
        for user in gone:
            self._interference.pop(user, None)
        self._powers.append((request.power_dbm, request.noise_dbm, request.antenna_limit))
        self._priced.clear()
        self._silent_rounds += 1

    def _update_prices(self, request: Request, basis: Allocated) -> None:
        plan = basis.on_band
        self._priced_plan = basis.plan, self._cadence.round_of(request.time)
        try:
            delivered = self.prices.update(plan, basis.allocation, basis.priority, request.band)
        except FloatingPointError:
            self.prices = PriceBook()  # the next plan starts afresh
            return
        share = len(plan.directions) / plan.terms.width[1]
        for user, powers in zip(plan.users, (share * delivered).tolist()):
            add(self._delivered, user, powers)
        # A user stays statistical while its own station is not heard.
        unplanned = self._directory.users.keys() & set(self.statistical).difference(plan.users)
        self.statistical = tuple(sorted(unplanned.union(plan.statistical)))

    def _report(self, slot: int) -> Message:
        """Returns what this slot's beams deliver, and the prices of the next round's users."""
        offers, presence, ports = self.offers, self.offers.presence(), self.prices.ports
        likely = [
            it
            for it, chance in presence.items()
            if chance > TUNING.protected or it in offers.in_round
        ]
        unit_price = self.prices.diagonals(likely)
        users, values = sorted(self._delivered.keys() | unit_price.keys()), list[float]()
        for user in users:
            signal, *leaked = padded(self._delivered.get(user), 1 + ports)
            standing, price = [0.0] * 3, [0.0] * ports
            if user in unit_price:
                standing = [offers.priority[user], 1, min(offers.pause(user), HOLD_ROUNDS)]
                price = [offers.priority[user] * presence[user] * it for it in unit_price[user]]
            values += signal, sum(leaked) / ports, *standing, *leaked, *price
        table = np.array(values).clip(0, MAX_POWER).astype(np.float32)
        table = table.reshape(len(users), len(Entry) + 2 * ports)
        entries, by_port = (
            table[None, :, : len(Entry)],
            table[:, len(Entry) :].reshape(-1, 2, ports),
        )
        return Message(self._bs, slot, np.array(users, np.int64), entries, by_port=by_port)
