"""The decision with layers: for soundings, for uncertain CSI, and for a capped rate.

The messages give each user's price and interference, and the actor corrects them. The candidate
layers follow without the request, so they can be ready for it. The request then only picks among
them and shares out the power. The trainer runs the same steps on torch tensors.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ddcbf_agent.beams import algebra, compiled_layers, layers
from ddcbf_agent.beams.algebra import Tensor, constant, like, namespace
from ddcbf_agent.beams.native import ONE_THREAD, Threads
from ddcbf_agent.neighbours.context import Context, add_request
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.protocol.rate_models import RateModel
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.tracking.channels import Channels
from ddcbf_agent.tracking.link import Uncertainty

# A user's own beams also pay for the part of its error that `error_rows` leaves out.
_OWN_ERROR_DISCOUNT = 0.6
_MEMORY = 0.35  # of a price, from one decision to the next; without it stations overreact in turn
_SETTLING_ROUNDS = 3  # at the start of a run, and under an antenna limit
_QUICK_ENTRIES = 1 << 16  # subbands x antennas^2
_GIVEN_LAYER_SHARE = 0.1  # of an equal share of the power


@dataclass
class Situation:
    """All that the candidates depend on, at unit power and noise."""

    h: np.ndarray  # [subband, user, port, antenna]
    uncertainty: Uncertainty | None
    ports: np.ndarray  # [user]
    own: list[int]  # the rows that may be served
    context: np.ndarray  # [user, Context]
    price: np.ndarray  # [user, port, port]
    priced: np.ndarray  # [user]: whether a message has given that price
    interference: np.ndarray  # [own, port, port]
    power_price: np.ndarray  # [subband, 1]
    antenna_limit: float | None
    threads: Threads

    @classmethod
    def of(
        cls, request: Request, channels: Channels, digest: Digest, threads: Threads = ONE_THREAD
    ) -> "Situation":
        roster, (subbands, users, ports, antennas) = channels.roster, channels.h.shape
        own, context = roster.rows.tolist(), digest.context(roster.ids)[0]
        priced = context[:, Context.SERVERS] > 0
        offered = dict(zip(request.roster.serve, request.priorities))
        weights = [
            context[row, Context.PAST_WEIGHT]
            if user in digest.audience.here
            else offered.get(user, 1)
            for row, user in zip(own, roster.serve)
        ]
        add_request(context, own, weights, antennas, request.antenna_limit)
        interference, price = digest.matrices(roster.ids, ports)
        power_price = digest.power_price
        if power_price is None or len(power_price) != subbands:
            power_price = np.full((subbands, 1), sum(weights) or 1.0)
        return cls(
            channels.scaled,
            channels.uncertainty,
            np.ones(users, np.intp) if channels.ports is None else channels.ports,
            own,
            context,
            price,
            priced,
            interference[own],
            power_price,
            request.antenna_limit,
            threads,
        )

    @property
    def error(self) -> np.ndarray:
        """[user]: the error's variance per antenna."""
        return (
            self.uncertainty.variance.mean(1, dtype=float) if self.uncertainty else 0.0 * self.ports
        )

    def actor_view(self) -> tuple[np.ndarray, np.ndarray]:
        """A row [1, user, antenna] for each user, and its error's variance [user].

        The row is the user's strongest mode on the middle subband.
        """
        h = self.h[len(self.h) // 2].astype(complex)
        if h.shape[1] > 1:
            h = np.linalg.eigh(h @ h.conj().mT).eigenvectors[..., -1:].conj().mT @ h
        return h.swapaxes(0, 1), self.error


@dataclass
class Plan:
    prices: layers.Prices
    known: Tensor  # [user, port, port]: the prices before the actor's corrections
    factors: Tensor  # [3, user]: those corrections
    rest: Tensor  # [own, port, port]: interference and noise
    offer: layers.Candidates


def plan_for(situation: Situation, leakage_weight: Tensor, factors: Tensor) -> Plan:
    """From the actor's `leakage_weight` [user] and `factors` [3, user].

    The weight prices a user that no message has. The factors multiply its price on known
    interference, its price on unknown interference, and its priority.
    """
    s, ports = situation, situation.h.shape[2]
    usual = s.context[:, Context.WEIGHT].sum(dtype=float) / s.ports / (1 + s.error)
    guess = leakage_weight * like(usual * ~s.priced, factors)
    known = like(s.price, factors) + guess[:, None, None] * algebra.identity(ports, factors)
    rest = like(s.interference + np.eye(ports), factors)
    return _planned(s, known, factors, like(s.power_price, factors), rest)


def _planned(s: Situation, known: Tensor, factors: Tensor, power: Tensor, rest: Tensor) -> Plan:
    discount = like(np.where(s.context[:, Context.SERVE] > 0, _OWN_ERROR_DISCOUNT, 1.0), factors)
    unknown = layers.trace(known) * discount * factors[1]
    prices = layers.Prices(known * factors[0][:, None, None], unknown, power)
    error = s.uncertainty.covariance if s.uncertainty else None
    if isinstance(factors, np.ndarray):
        least = s.uncertainty.variance.min(1) if s.uncertainty else None
        offer = compiled_layers.candidates(s.h, error, prices, s.own, rest, least, s.threads)
    else:
        h, error = (None if x is None else like(x.astype(complex), factors) for x in (s.h, error))
        offer = layers.candidates(h, error, prices, s.own, rest)
    return Plan(prices, known, factors, rest, offer)


def _kernels(plan: Plan) -> ModuleType:
    return compiled_layers if isinstance(plan.factors, np.ndarray) else layers


@dataclass
class Choice:
    """What a request makes of a plan."""

    plan: Plan
    used: np.ndarray  # [own, layer]
    spending: layers.Spending

    def beams(self, picked: np.ndarray, antenna_limit: float | None) -> Tensor:
        """[subband, layer, antenna] within the limits; `picked` counts all users' layers."""
        offer = self.plan.offer
        shares = (self.spending.amount * offer.length).reshape(len(offer.length), -1)[
            :, picked.tolist()
        ]
        shares = shares / shares.sum(1)[:, None].clip(1, None)
        w = _kernels(self.plan).sent(offer, picked, (shares + 1e-300) ** 0.5)
        return w if antenna_limit is None else algebra.scale_to_antenna_limit(w, antenna_limit)

    def rates(self, model: RateModel) -> Tensor:
        """[own]: the rate to expect, as a mean over the subbands."""
        return model.rate(self.spending.amount * self.plan.offer.sinr).sum(-1).mean(0)

    def prices(self, own: list[int], memory: float = _MEMORY) -> tuple[Tensor, Tensor]:
        """The own users' next prices [own, port, port], and the next on power [subband, 1]."""
        plan = self.plan
        fair = layers.fair_prices(plan.offer, self.spending, plan.rest)
        usual = namespace(fair).exp(namespace(fair).log(plan.prices.power).mean(-1))[:, None]
        power = (usual * self.spending.power_price.clip(1e-6 * usual, None)) ** 0.5
        return memory * plan.known[own] + (1 - memory) * fair, power


@dataclass(frozen=True)
class Wishes:
    """A request, in the order of the own users."""

    priority: np.ndarray  # [own]; zero for a user that is not offered
    layers: np.ndarray | None  # [own], if the scheduler has fixed them
    max_layers: int
    model: RateModel


def choose(situation: Situation, plan: Plan, wishes: Wishes) -> Choice:
    choice, (subbands, _, _, antennas) = chosen(situation, plan, wishes), situation.h.shape
    # Where it is quick, plan again without the users that the request leaves out.
    rounds = int(not wishes.priority.all() and subbands * antennas**2 <= _QUICK_ENTRIES)
    if situation.antenna_limit is not None or not situation.priced[situation.own].any():
        rounds = _SETTLING_ROUNDS
    for _ in range(rounds):
        choice = chosen(situation, _next_plan(situation, choice, wishes), wishes)
    return choice


def chosen(s: Situation, plan: Plan, wishes: Wishes) -> Choice:
    layer = np.arange(s.h.shape[2])
    allowed = layer < (s.ports[s.own] if wishes.layers is None else wishes.layers)[:, None]
    priority = like(wishes.priority[:, None] * allowed, plan.factors) * plan.factors[2][s.own, None]
    water_fill, model = _kernels(plan).water_fill, wishes.model
    if wishes.layers is not None:
        floor = like(_GIVEN_LAYER_SHARE * allowed / max(1, allowed.sum()), plan.factors)
        return Choice(plan, allowed, water_fill(plan.offer, priority, model, floor))
    spending = water_fill(plan.offer, priority, model)
    rate = algebra.as_array(model.rate(spending.amount * plan.offer.sinr).mean(0))
    value = np.minimum.accumulate(rate * algebra.as_array(priority), 1)
    # A layer that carries next to nothing would only lower its user's MCS.
    value[:, 1:] *= rate[:, 1:] > 0.05 * rate[:, :1]
    rank = np.argsort(np.argsort(-value.ravel(), kind="stable")).reshape(value.shape)
    used = (value > 0) & (rank < wishes.max_layers)
    if (used != (rate > 0)).any():
        spending = water_fill(plan.offer, priority * like(used, priority), model)
    return Choice(plan, used, spending)


def _next_plan(s: Situation, choice: Choice, wishes: Wishes) -> Plan:
    """As if the choice had been sent and heard. Overloaded antennas get a higher price."""
    plan, (fair, power) = choice.plan, choice.prices(s.own, _MEMORY / 2)
    fair = fair * like(wishes.priority > 0, plan.factors)[:, None, None]
    place = like(np.eye(len(s.ports))[:, s.own] + 0j, plan.factors)
    change = (fair - plan.known[s.own]).reshape(len(s.own), -1)
    known = plan.known + (place @ change).reshape(plan.known.shape)
    if s.antenna_limit is not None:
        xp = namespace(power)
        shares = choice.spending.amount * plan.offer.length
        load = (algebra.power(plan.offer.directions) * shares[..., None]).sum(
            (1, 2)
        ) / s.antenna_limit
        skew = plan.prices.power * (constant(load) + 1e-3).clip(0.3, None) ** 0.6
        power = power * skew / xp.exp(xp.log(skew).mean(-1))[:, None]
    return _planned(s, known, plan.factors, power, plan.rest)
