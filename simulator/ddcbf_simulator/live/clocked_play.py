"""Scores daemons on a clock that does not wait, all at once or one group after another.

A first play in this process leaves a tape. With full buffers the radio sends the tape's requests
and feedback, and the replies are scored afterwards. With files, who is offered follows from the
beams that were on the air, so the radio keeps the queues as it goes. Stations outside the group
then transmit as on the tape.
"""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddcbf_agent import Actor, Beams
from ddcbf_agent.beams.algebra import power
from ddcbf_agent.support.errors import require
from ddcbf_simulator.evaluation.explanation import Explanation
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.players import Period, StationsInProcess, check_stations
from ddcbf_simulator.evaluation.runner import play
from ddcbf_simulator.evaluation.scores import Score, Timings
from ddcbf_simulator.live.daemons import Deployment
from ddcbf_simulator.live.real_time import ClockedRadio
from ddcbf_simulator.radio import messages
from ddcbf_simulator.radio.cqi import CqiReports
from ddcbf_simulator.radio.messages import Keywords, forecasts_db, stacked
from ddcbf_simulator.radio.playback import Playback, Slot


def first_play(
    playback: Playback, deployment: Deployment, plan: EvaluationPlan, slots: list[Slot]
) -> list[Period]:
    """Returns the tape of these `slots`, or if there are none, of the whole drop.

    The stations run in this process only if anything hangs on their beams.
    """
    blocks = [slots] if slots else playback.blocks()
    ids, tape = check_stations(playback, deployment.network), list[Period]()
    if deployment.relay or (not plan.load_mbps and (plan.conditions.feedback or plan.closed_loop)):
        (agent,), keeps_beams = plan.agents.values(), bool(plan.load_mbps)
        actor, network = Actor(agent.actor), deployment.network
        player = StationsInProcess(playback, network, actor, tape, keeps_beams, agent.plug_in())
        play(
            playback,
            [player],
            replace(plan, link_level=plan.link_level and keeps_beams),
            blocks=blocks,
        )
        return tape
    for slot in itertools.chain.from_iterable(blocks):
        told = dict(
            zip(ids, messages.messages(playback, slot, playback.weights, CqiReports(playback)))
        )
        tape.append(Period(slot.index, told, {}, [], slot.serves))
    return tape


def score_on_the_clock(
    playback: Playback,
    deployment: Deployment,
    plan: EvaluationPlan,
    number: Callable[[int], int],
    deadline_s: float,
    explain: bool,
) -> Score:
    """If the deployment has a relay, one daemon runs at a time."""
    # With files every group's radio needs all slots at hand, so they are worked out only once.
    slots = [slot for block in playback.blocks() for slot in block] if plan.load_mbps else []
    tape, ids = first_play(playback, deployment, plan, slots), playback.drop.station_ids()
    groups = [[bs] for bs in ids] if deployment.relay else [ids]
    radios, scores, sent = [], [], list[LiveCells]()
    for group in groups:
        radios.append(radio := ClockedRadio(playback, deployment, group, tape, number, deadline_s))
        if plan.load_mbps:
            sent.append(cells := LiveCells(playback, radio, tape, slots))
            scores.append(cells.score(plan, deadline_s))
            continue
        with radio:
            for place, period in enumerate(tape):
                requests = {bs: period.told[bs].request for bs in group}
                radio.send_slot(place, requests, period.feedback)
    if plan.load_mbps:
        score = Score.of_cells(scores)
        score.explanation = _explained(playback, plan, sent, slots) if explain else None
    else:
        (score,) = play(playback, [OnTheAir(playback, radios, tape[0].index)], plan, explain)
    places = [i for i, period in enumerate(tape) if plan.scores(period.index - playback.settling)]
    score.timings = sum((radio.timings(places) for radio in radios), Timings())
    return score


class OnTheAir:
    """A player that gives what the radios had in time."""

    def __init__(self, playback: Playback, radios: list[ClockedRadio], first_index: int) -> None:
        self._playback, self._radios, self._first_index = playback, radios, first_index
        self.timings, self.forecasts_db = Timings(), dict[int, np.ndarray]()

    def play(self, slots: list[Slot], weights: np.ndarray, wanted: list[bool]) -> list[np.ndarray]:
        return [self.beams(slot) for slot, is_wanted in zip(slots, wanted) if is_wanted]

    def replies(self, index: int) -> list[Beams]:
        place = index - self._first_index
        return [radio.on_air(bs, place) for radio in self._radios for bs in radio.wires]

    def beams(self, slot: Slot) -> np.ndarray:
        replies = self.replies(slot.index)
        self.forecasts_db[slot.index] = forecasts_db(replies, slot.serves)
        return stacked(replies, slot.serves, slot.truth.shape, self._playback.header.power_dbm)


class LiveCells(OnTheAir):
    """A player that asks one radio's daemons as each slot comes."""

    def __init__(
        self, playback: Playback, radio: ClockedRadio, tape: list[Period], slots: list[Slot]
    ) -> None:
        super().__init__(playback, [radio], tape[0].index)
        self._radio, self._reported = radio, dict[int, list[tuple[int, Keywords]]]()
        self.serves: dict[int, np.ndarray] = {}  # by slot
        rows = [playback.drop.station_ids().index(bs) for bs in radio.wires]
        self._slots = [_seen_by(rows, slot, period) for slot, period in zip(slots, tape)]

    def score(self, plan: EvaluationPlan, deadline_s: float) -> Score:
        slot_s, slots = self._playback.header.slot_ms / 1e3, self._slots
        # The link level's tables take seconds to load, which must not happen on the clock.
        play(self._playback, [self], plan, blocks=[])
        with self._radio:
            start_s = time.thread_time()
            (score,) = play(self._playback, [self], plan, blocks=[slots])
            busy_s = (time.thread_time() - start_s) / len(slots)
        self._slots = []
        require(
            busy_s < slot_s or deadline_s > slot_s,
            f"the radio itself needs {1e3 * busy_s:.1f} ms for a slot of {1e3 * slot_s:g} ms, so "
            "it cannot keep the clock; use --in-turn or --lockstep, or a smaller network",
        )
        return score

    def play(self, slots: list[Slot], weights: np.ndarray, wanted: list[bool]) -> list[np.ndarray]:
        (slot,), playback, ids = slots, self._playback, list(self._radio.wires)
        requests = {
            bs: messages.request(playback, slot, row, weights) for row, bs in enumerate(ids)
        }
        self._radio.send_slot(slot.index - self._first_index, requests, self._reported)
        self._radio.await_replies()
        self.serves[slot.index], w = slot.serves, self.beams(slot)
        reports = zip(ids, messages.feedback(playback, slot, w))
        self._reported = {bs: [(slot.index, report)] for bs, report in reports if report}
        return [w]


def _seen_by(rows: list[int], slot: Slot, period: Period) -> Slot:
    """Returns the slot as a network of those stations alone.

    The others' beams on the tape count as noise. Each user's channel is whitened by that, which
    leaves the SINR behind its MMSE receiver as it is.
    """
    truth, own = slot.truth[:, rows], slot.serves[rows].any(0)
    others = [bs for bs in range(len(slot.serves)) if bs not in rows]
    if others and period.w is not None:
        h, w = slot.truth[:, others][:, :, own], period.w[:, others]
        arrival = np.einsum("bnupm,bnklm->bupnkl", h, w, optimize=True)
        arrival = arrival.reshape(*arrival.shape[:3], -1)
        unheard = power(w).sum((2, 3, 4)) @ slot.unheard_gain[others][:, own]
        noise = arrival @ arrival.conj().mT + (1 + unheard)[..., None, None] * np.eye(h.shape[3])
        whitening = np.linalg.inv(np.linalg.cholesky(noise))
        truth[:, :, own] = whitening[:, None] @ truth[:, :, own]
    return replace(
        slot,
        truth=truth.astype(np.complex64),
        csi=slot.csi[:, rows].astype(np.complex64),
        sounded=[],
        scheduled=slot.scheduled & (own | period.serves.any(0)),
        serves=slot.serves[rows],
        audible=slot.audible[rows],
        unheard_gain=slot.unheard_gain[rows],
    )


def _explained(
    playback: Playback, plan: EvaluationPlan, groups: list[LiveCells], slots: list[Slot]
) -> Explanation:
    """It sets the beams of each group's own run side by side."""
    explanation = Explanation(playback.drop.users, playback.rate_model)
    for slot in slots:
        if plan.scores(slot.index - playback.settling):
            serves = np.vstack([cells.serves[slot.index] for cells in groups])
            replies = [reply for cells in groups for reply in cells.replies(slot.index)]
            w = stacked(replies, serves, slot.truth.shape, playback.header.power_dbm)
            explanation.add(replace(slot, serves=serves), w)
    return explanation
