"""Plays a dataset as a radio would: against real daemons, over sockets."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ddcbf_agent import Client
from ddcbf_agent.actors.actor import announced_actor
from ddcbf_agent.protocol.network import load_network
from ddcbf_agent.support.errors import require, warn
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.evaluation.players import Timings, check_stations
from ddcbf_simulator.evaluation.runner import Plan, score_drop
from ddcbf_simulator.evaluation.scores import Score
from ddcbf_simulator.live.daemons import Deployment, own_daemons
from ddcbf_simulator.radio.backhaul import Backhaul
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.topology import network_for
from ddcbf_simulator.radio.traffic import forecasts_db, stacked, traffic

_GAP_SLOTS = 100_000  # a jump after which no earlier CSI counts
_LOCKSTEP_TIMEOUT_S = 30.0


class StationsOverSockets:
    """Asks the stations in turn, at the dataset's slot rate or, in `lockstep`, when all is in."""

    def __init__(self, playback: Playback, deployment: Deployment, lockstep: bool) -> None:
        self._playback, self._deployment, self._lockstep = playback, deployment, lockstep
        self._clients = {
            bs: deployment.clients[bs] for bs in check_stations(playback, deployment.network)
        }
        statuses = {bs: client.status() for bs, client in self._clients.items()}
        self._served = [s["slot"] for s in statuses.values() if s["slot"] is not None]
        self._first_slot: int | None = None
        self._messages_due = Counter({bs: status["messages"] for bs, status in statuses.items()})
        self._backhaul = Backhaul[bytes](
            deployment.network, playback.conditions, playback.random(3)
        )
        self._next_at, self.timings = 0.0, Timings()
        self.forecasts_db: dict[int, np.ndarray] = {}

    def play(self, slots: list[Slot], weights: np.ndarray, scored: list[bool]) -> list[np.ndarray]:
        beams = [self._step(slot, weights) for slot in slots]
        return [w for w, wanted in zip(beams, scored) if wanted]

    def _slot_number(self, index: int) -> int:
        """A drop starts before the agents' last slot where it can, which makes it a new run."""
        clock = self._deployment.network.clock
        if self._first_slot is None:
            self._first_slot = min(self._served, default=0) - 1 - index
            if self._first_slot < 0 and not clock.slot_wrap:
                self._first_slot = max(self._served, default=0) + _GAP_SLOTS
        return clock.slot_at(self._first_slot + index)

    def _step(self, slot: Slot, weights: np.ndarray) -> np.ndarray:
        playback, replies = self._playback, []
        header, number = playback.header, self._slot_number(slot.index)
        asked = list(zip(self._clients.values(), traffic(playback, slot, weights)))
        for client, (sounding, _) in asked:
            if sounding:
                client.sound(self._slot_number(slot.index - playback.measuring.delay), **sounding)
        if not self._lockstep:
            time.sleep(max(0, self._next_at - time.monotonic()))
            self._next_at = time.monotonic() + header.slot_ms / 1e3
        for client, (_, request) in asked:
            start_s = time.perf_counter()
            reply = client.beams(number, **request)
            self.timings.round_trip_s.append(time.perf_counter() - start_s)
            self.timings.decision_s.append(reply.compute_us / 1e6)
            self.timings.fallback.append(reply.source == "fallback")
            self.timings.late.append(reply.late)
            replies.append(reply)
        self._pass_messages()
        self.forecasts_db[slot.index] = forecasts_db(replies, slot.serves)
        return stacked(replies, slot.serves, slot.truth.shape, header.power_dbm)

    def _pass_messages(self) -> None:
        relay, senders = self._deployment.relay, list(self._clients)
        sent = relay.collect(senders) if relay else dict.fromkeys(senders, b"")
        for receiver, sender, payload in self._backhaul.carry(sent):
            self._messages_due[receiver] += 1
            if relay:
                relay.forward(receiver, sender, payload)
        deadline = time.monotonic() + _LOCKSTEP_TIMEOUT_S
        for bs, client in self._clients.items():
            while self._lockstep and client.status()["messages"] < self._messages_due[bs]:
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
    plan: Plan,
    *,
    network_file: Path | None = None,
    key_file: Path | None = None,
    budget_ms: float = 2.0,
    lockstep: bool = False,
) -> list[Score]:
    """Scores the daemons of `network_file`, or daemons started for the purpose."""
    relayed = bool(plan.conditions.message_loss or plan.conditions.message_delay)
    require(
        not network_file or not (relayed or plan.actor),
        "--actor, --message-loss and --message-delay need daemons of this run; leave out --network",
    )
    with Dataset(path) as dataset:
        plan.check(dataset)
        if network_file:
            daemons = _running_daemons(network_file, key_file)
        else:
            options = [
                "--budget-ms",
                str(budget_ms),
                "--actor",
                str(announced_actor(plan.actor).path),
            ]
            network = network_for(dataset, plan.neighbours)
            network = replace(network, rate_model=plan.conditions.rate_model or network.rate_model)
            daemons = own_daemons(network, options, relayed=relayed)
        with daemons as deployment:
            scores = []
            for index in tqdm(range(len(dataset)), "run", leave=False, disable=None):
                playback = Playback(dataset, index, plan.conditions, plan.seed, settle=True)
                player = StationsOverSockets(playback, deployment, lockstep)
                scores.append(score_drop(playback, [player], plan))
            return scores
