"""Plays a dataset as a radio would: against real daemons, over sockets."""

import itertools
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ddcbf_agent import Client
from ddcbf_agent.protocol.network import load_network
from ddcbf_agent.support.errors import require, warn
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.evaluation.agents import Agent
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.players import check_stations
from ddcbf_simulator.evaluation.runner import play, score_methods
from ddcbf_simulator.evaluation.scores import Score, Timings
from ddcbf_simulator.live.clocked_play import score_on_the_clock
from ddcbf_simulator.live.daemons import Deployment, own_daemons
from ddcbf_simulator.radio.backhaul import Backhaul
from ddcbf_simulator.radio.cqi import CqiReports
from ddcbf_simulator.radio.messages import feedback, forecasts_db, messages, stacked
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.topology import network_for
from ddcbf_simulator.workers import Workers

_GAP_SLOTS = 100_000  # a jump after which no earlier CSI counts
_LEAD_SLOTS = 2
_LOCKSTEP_TIMEOUT_S = 30.0


class SlotNumbers:
    """A drop starts before the agents' last slot where it can, which makes it a new run."""

    def __init__(self, deployment: Deployment) -> None:
        self._clock = deployment.network.clock
        statuses = [client.status() for client in deployment.clients.values()]
        self._served = [status["slot"] for status in statuses if status["slot"] is not None]
        self._first: int | None = None

    def __call__(self, index: int) -> int:
        if self._first is None:
            self._first = min(self._served, default=0) - _LEAD_SLOTS - index
            if self._first < 0 and not self._clock.slot_wrap:
                self._first = max(self._served, default=0) + _GAP_SLOTS
        number, wrap = self._first + index, self._clock.slot_wrap
        return number % wrap if wrap else number


class StationsInLockstep:
    """Waits for every reply and every message."""

    def __init__(self, playback: Playback, deployment: Deployment) -> None:
        self._playback = playback
        self._deployment = deployment
        self._number = SlotNumbers(deployment)
        self._clients = {
            bs: deployment.clients[bs] for bs in check_stations(playback, deployment.network)
        }
        self._messages_due = Counter(
            {bs: client.status()["messages"] for bs, client in self._clients.items()}
        )
        self._backhaul = Backhaul[bytes](
            deployment.network, playback.conditions, playback.random(3)
        )
        self._sent_bytes, self._cqi = self._published_bytes(), CqiReports(playback)
        self.timings = Timings()
        self.forecasts_db: dict[int, np.ndarray] = {}

    def play(self, slots: list[Slot], weights: np.ndarray, wanted: list[bool]) -> list[np.ndarray]:
        return list(itertools.compress([self._step(slot, weights) for slot in slots], wanted))

    def _step(self, slot: Slot, weights: np.ndarray) -> np.ndarray:
        playback, replies, number = self._playback, [], self._number(slot.index)
        asked = list(zip(self._clients.values(), messages(playback, slot, weights, self._cqi)))
        for client, (soundings, _) in asked:
            for then, sounding in soundings:
                client.sound(self._number(then), **sounding)
        for client, (_, request) in asked:
            start_s = time.perf_counter()
            reply = client.beams(number, **request)
            self.timings.add_reply(reply, time.perf_counter() - start_s)
            replies.append(reply)
        self._pass_messages()
        self.forecasts_db[slot.index] = forecasts_db(replies, slot.serves)
        w = stacked(replies, slot.serves, slot.truth.shape, playback.header.power_dbm)
        self._cqi.note(slot, w)
        for client, report in zip(self._clients.values(), feedback(playback, slot, w)):
            if report:
                client.feedback(number, **report)
        return w

    def _published_bytes(self) -> dict[int, int]:
        return {bs: client.status()["sent_bytes"] for bs, client in self._clients.items()}

    def _pass_messages(self) -> None:
        relay, before = self._deployment.relay, self._sent_bytes
        self._sent_bytes = self._published_bytes()
        senders = [bs for bs, count in self._sent_bytes.items() if count > before[bs]]
        sent = relay.collect(senders) if relay else dict.fromkeys(senders, b"")
        for receiver, sender, payload in self._backhaul.carry(sent):
            self._messages_due[receiver] += 1
            if relay:
                relay.forward(receiver, sender, payload)
        deadline = time.monotonic() + _LOCKSTEP_TIMEOUT_S
        for bs, client in self._clients.items():
            while client.status()["messages"] < self._messages_due[bs]:
                require(
                    time.monotonic() < deadline,
                    f"station {bs} misses a neighbour's messages; see `ddcbf-agent status`",
                )
                time.sleep(0.001)


@contextmanager
def _running_daemons(path: Path, key_file: Path | None) -> Iterator[Deployment]:
    network = load_network(path)
    with ExitStack() as stack:
        clients = {
            bs: stack.enter_context(Client.for_station(bs, path, timeout_s=3, key_file=key_file))
            for bs in network.sites
        }
        for bs, client in clients.items():
            for warning in client.status().get("warnings", []):
                warn(f"station {bs}: {warning['message']}")
        yield Deployment(network, clients)


def score_daemons(
    path: Path,
    plan: EvaluationPlan,
    *,
    network_file: Path | None = None,
    key_file: Path | None = None,
    budget_ms: float = 2.0,
    lockstep: bool = False,
    in_turn: bool = False,
    threads: int = 1,
) -> list[Score]:
    """Scores the daemons of `network_file`, or daemons that it starts for the plan's agent."""
    ((name, agent),) = plan.agents.items()
    relayed = in_turn or bool(plan.conditions.message_loss or plan.conditions.message_delay)
    require(
        not network_file or not (relayed or agent != Agent()),
        "--actor, --precoder, --in-turn, --message-loss and --message-delay need daemons of this "
        "run; leave out --network",
    )
    with Dataset(path) as dataset:
        plan.check(dataset)
        if network_file:
            daemons = _running_daemons(network_file, key_file)
        else:
            options = [
                "--budget-ms",
                str(budget_ms),
                "--threads",
                str(threads),
                *agent.options,
            ]
            if agent.precoder:  # a daemon would hide its faults behind the simple beams
                score_methods(path, [name], plan, Workers())
            network = network_for(dataset, plan.neighbours)
            network = replace(network, rate_model=plan.conditions.rate_model or network.rate_model)
            daemons = own_daemons(network, options, relayed=relayed)
        with daemons as deployment:
            scores = []
            for index in tqdm(range(len(dataset)), "run", leave=False, disable=None):
                playback = Playback(dataset, index, plan.conditions, plan.seed, settle=True)
                explain = index == 0 and plan.explained == name
                if lockstep:
                    player = StationsInLockstep(playback, deployment)
                    scores += play(playback, [player], plan, explain)
                    continue
                number, deadline_s = SlotNumbers(deployment), budget_ms / 1e3
                scores.append(
                    score_on_the_clock(playback, deployment, plan, number, deadline_s, explain)
                )
            return scores
