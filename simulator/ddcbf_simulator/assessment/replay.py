"""Replays a recording to stations, and finds the channels that their beams would have met."""

import itertools
import math
import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddcbf_agent import Actor, Message, Station
from ddcbf_agent.csi.request_csi import as_sounding
from ddcbf_agent.precoders.own.plug_in import PlugIn
from ddcbf_agent.protocol.sounding import Feedback, Sounding
from ddcbf_agent.scheduling.decision import Decision
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.units import channel_scale
from ddcbf_simulator.assessment.groups import on_one_band
from ddcbf_simulator.assessment.hindsight import Hindsight
from ddcbf_simulator.assessment.judging import ASSESSED_RIVALS, Judged, judge
from ddcbf_simulator.assessment.recordings import RecordedRun, Recording, Turn
from ddcbf_simulator.baselines.denoising import Denoiser, Estimate
from ddcbf_simulator.evaluation.plan import LEAST_SOUNDINGS
from ddcbf_simulator.evaluation.rivals import RivalScene
from ddcbf_simulator.evaluation.scores import Scores, Timings
from ddcbf_simulator.radio.messages import stacked

USUAL_CALIBRATION_DB = -20.0  # the reciprocity error of a real array, where nothing shows it
MOST_REQUESTS = 4000  # of all runs together; the rest of a recording is left out
_WARM_UP_REQUESTS = 320  # or half of a run: 20 soundings at 80 ms
_SCORED_REQUESTS = 100  # of a run, roughly
_KEPT_BYTES = 256 << 20  # of their channels, beyond which every second one is let go
_LONGEST_WAIT = 200  # requests, for a user's next soundings
_STALENESS = 0.6  # sounding periods: the age of a sounding when it is used, on average


@dataclass
class _Moment:
    """A request that waits to be scored. Arrays are as in `radio/rates.py`."""

    index: int
    decisions: list[Decision]
    band: slice  # the subbands that are scored
    users: list[int]  # that are offered anywhere
    csi: np.ndarray  # each link's latest sounding
    truth: np.ndarray
    estimates: dict[tuple[int, int], Estimate]  # the rival's, by station and user
    unknown: set[tuple[int, int]] = field(default_factory=set)  # links, as station and user


class _Replay:
    """One run."""

    def __init__(
        self, run: RecordedRun, actor: Actor, precoder: PlugIn | None, rng: np.random.Generator
    ) -> None:
        self.stations = [
            Station(bs, actor, precoder=precoder, **settings)
            for bs, settings in run.stations.items()
        ]
        self._rng, self._sounded = rng, Counter[tuple[int, int]]()  # by station and user
        shipped = Actor().predictor  # whichever actor is judged, so that all meet one channel
        self._hindsight = [Hindsight(shipped, rng) for _ in run.stations]
        self._latest: list[dict[int, np.ndarray]] = [{} for _ in run.stations]
        self._waiting: list[_Moment] = []
        self._denoisers: dict[tuple[int, int], Denoiser] = {}  # by station and user
        self._kept_share = 1.0  # of the requests that were to be scored
        self.judged: list[Judged] = []
        self.timings = Timings()

    def step(self, index: int, turns: list[Turn], scored: bool) -> None:
        groups, messages = [], []
        for bs, turn in enumerate(turns):
            answers = [self._answer(bs, each) for each in (*turn.earlier, turn)]
            groups.append([decision for decision, _ in answers])
            messages.append(answers[-1][1])
        for station in self.stations:
            for message in messages:
                station.receive(message)
        if scored and self._rng.random() < self._kept_share:
            widths = [self._width(bs, each[-1]) for bs, each in enumerate(groups)]
            band, decisions = on_one_band(groups, max(width[1] for width in widths), self._rng)
            self._waiting += self._moment(index, decisions, widths, band)
        self.settle(index - _LONGEST_WAIT)

    def _answer(self, bs: int, turn: Turn) -> tuple[Decision, Message]:
        station = self.stations[bs]
        for item in turn.news:
            if isinstance(item, Feedback):
                station.responder.add_feedback(item)
            else:
                self._note(bs, station.responder.add_sounding(item))
        start_s = time.perf_counter()
        decision, message = station.answer(turn.request)
        self.timings.decision_s.append(time.perf_counter() - start_s)
        self.timings.decided_by += [decision.decided_by] * bool(decision.w.size)
        if decision.request.csi is not None and decision.request.roster.users:
            self._note(bs, as_sounding(decision.request), min(1, decision.request.csi_age))
        return decision, message

    def _width(self, bs: int, decision: Decision) -> tuple[int, int]:
        """Returns the antennas and the subbands of a station's whole carrier."""
        if decision.request.band:
            return self.stations[bs].responder.directory.sounded(decision.request.serve)[0]
        return decision.w.shape[-1], len(decision.w) if decision.w.ndim == 3 else 1

    def _note(self, bs: int, sounding: Sounding, staleness: float = _STALENESS) -> None:
        self._hindsight[bs].add(sounding)
        shape = (sounding.shape.subbands, *sounding.shape[:2])
        for user, part in zip(sounding.users, sounding.csi):
            if user not in self._latest[bs] or self._latest[bs][user].shape != shape:
                self._latest[bs][user] = np.zeros(shape, complex)
            sounding.place(part, self._latest[bs][user])
            self._sounded[bs, user] += 1
            denoiser = self._denoisers.setdefault((bs, user), Denoiser(staleness))
            denoiser.add(self._latest[bs][user], self._hindsight[bs].noise(user))

    def _moment(
        self, index: int, decisions: list[Decision], widths: list[tuple[int, int]], band: slice
    ) -> list[_Moment]:
        """Returns one, or none if there is nothing to compare."""
        users = [user for each in decisions for user in each.request.serve]
        require(
            len(set(users)) == len(users), "two stations serve one user; ids must be network-wide"
        )
        links = {
            (bs, row): known[band]
            for bs, latest in enumerate(self._latest)
            for row, user in enumerate(users)
            if (known := latest.get(user)) is not None
            and known.shape[::-2] == widths[bs]
            and known.any()
        }
        counts = [
            math.inf if each.request.exact else self._sounded[bs, user]
            for bs, each in enumerate(decisions)
            for user in each.request.serve
        ]
        if not links or statistics.median_high(counts) < LEAST_SOUNDINGS:
            return []
        require(
            len({len(known) for known in links.values()}) == 1,
            "the stations have different numbers of subbands; assess each group on its own",
        )
        subbands, ports, antennas = np.max([known.shape for known in links.values()], 0)
        csi = np.zeros((subbands, len(decisions), len(users), ports, antennas), complex)
        estimates = {}
        for (bs, row), known in links.items():
            scale = _scale(decisions, bs, users[row])
            csi[:, bs, row, : known.shape[1], : known.shape[2]] = known * scale
            estimate = self._denoisers[bs, users[row]].estimate().scaled(scale)
            estimates[bs, row] = estimate._replace(modes=estimate.modes[band])
        return [
            _Moment(index, decisions, band, users, csi, np.zeros_like(csi), estimates, set(links))
        ]

    def settle(self, overdue: float) -> None:
        """Scores what hindsight allows. A moment before `overdue` waits no longer."""
        for moment in list(self._waiting):
            for bs, row in list(moment.unknown):
                hindsight, user = self._hindsight[bs], moment.users[row]
                decision = moment.decisions[bs]
                if hindsight.knows(user, decision.request.time, moment.index < overdue):
                    h = hindsight.channel(
                        user, decision.request.time, _scale(moment.decisions, bs, user)
                    )[moment.band]
                    place = moment.truth[:, bs, row, : h.shape[1], : h.shape[2]]
                    if place.shape == h.shape:
                        place[:] = h
                        moment.unknown.remove((bs, row))
            if not moment.unknown:
                self.judged.append(self._judged(moment))
                if len(self.judged) * moment.csi.nbytes > _KEPT_BYTES and len(self.judged) > 16:
                    self.judged, self._kept_share = self.judged[::2], self._kept_share / 2
            if not moment.unknown or moment.index < overdue:
                self._waiting = [each for each in self._waiting if each is not moment]

    def _downlink(self, moment: _Moment) -> np.ndarray:
        """With the reciprocity error and the noise that the stations were told or have learnt."""
        h, noise = moment.truth, list[float]()
        for bs, (station, decision) in enumerate(zip(self.stations, moment.decisions)):
            learnt = station.responder.scheduler.feedback
            error = self._rng.normal(size=(h.shape[-1], 2)) @ [1, 1j]
            h[:, bs] *= np.exp(error * (learnt.calibration_error / 2) ** 0.5)
            noise += map(learnt.noise, decision.request.serve)
        return h / np.sqrt(noise)[:, None, None]

    def _judged(self, moment: _Moment) -> Judged:
        requests = [each.request for each in moment.decisions]
        cell = np.repeat(range(len(requests)), [len(each.serve) for each in requests])
        serves = cell == np.arange(len(requests))[:, None]
        h, antennas = self._downlink(moment), moment.csi.shape[-1]
        scene = RivalScene(
            moment.users,
            serves,
            moment.csi,
            h,
            moment.estimates.copy,
            requests[0].rate_model,
            np.array([antennas if it.max_layers is None else it.max_layers for it in requests]),
            [each.antenna_limit for each in requests],
            [each.layers for each in requests],
        )
        w = stacked(moment.decisions, serves, h.shape, [each.power_dbm for each in requests])
        return Judged(scene, np.array([it for each in requests for it in each.priorities]), w)


def _scale(decisions: list[Decision], bs: int, user: int) -> float:
    """A link has its station's power, and the noise that its user's own station states."""
    own = next(each.request for each in decisions if user in each.request.serve)
    return channel_scale(decisions[bs].request.power_dbm, own.noise_dbm)


class Replayed(NamedTuple):
    scores: Scores  # whose "drops" are stretches of time
    assumed: list[str]
    gains_assumed: bool


def _shift_gains(turns: list[Turn], shift_db: dict[int, float]) -> None:
    """Moves each user's path gain by its `shift_db`, where the gain is only a guess."""
    for item in (item for last in turns for turn in (*last.earlier, last) for item in turn.news):
        if isinstance(item, Sounding) and item.gain_assumed:
            shifts_db = np.array([shift_db[user] for user in item.users])
            if item.gain_db is None:
                item.sent = item.sent * 10 ** (shifts_db / 20).reshape(-1, 1, 1, 1)
            else:
                item.gain_db = (item.gain_db + shifts_db).tolist()


def replayed(
    recording: Recording,
    actor: Actor,
    calibration_error_db: float | None = None,
    shifts_db: Sequence[float] = (0.0,),
    precoder: PlugIn | None = None,
    rivals: Sequence[str] = ASSESSED_RIVALS,
) -> Replayed:
    """Users whose gains are only a guess get the `shifts_db` in turn."""
    scores: Scores = {}
    assumed, left, rng = list[str](), MOST_REQUESTS, np.random.default_rng(0)
    shift_db = defaultdict[int, float](itertools.cycle(shifts_db).__next__)
    for run in recording.runs:
        actor.require_stations(run.stations)
        for settings in run.stations.values():
            known_db = [calibration_error_db, settings.get("calibration_error_db")]
            error_db = next((db for db in known_db if db is not None), USUAL_CALIBRATION_DB)
            settings["calibration_error_db"] = error_db
        replay, count = _Replay(run, actor, precoder, rng), min(run.requests, left)
        skip = min(_WARM_UP_REQUESTS, count // 2)
        # At random, since a fixed step could meet the same age of the CSI every time.
        scored = rng.random(count) * (count - skip) < _SCORED_REQUESTS
        for index, turns in zip(range(count), run.turns):
            _shift_gains(turns, shift_db)
            replay.step(index, turns, index >= skip and scored[index])
        replay.settle(np.inf)
        for name, batches in judge(replay.judged, replay.timings, rivals).items():
            scores.setdefault(name, []).extend(batches)
        learnt = replay.stations[0].responder.scheduler.feedback
        if not (left := left - count):
            assumed.append(f"only the first {MOST_REQUESTS:,} requests were replayed")
            break
    require(
        scores,
        f"the recording is too short: a tracker needs {LEAST_SOUNDINGS} soundings of a user to "
        "settle, and later ones to show how its beams did; record for longer",
    )
    error = f"{learnt.calibration_error_db:.0f} dB"
    if learnt.median_noise_db is None:
        assumed.append(
            f"the reciprocity error is taken as {error} (see --calibration-error-db), and the "
            "network file as saying so"
        )
    else:
        assumed.append(
            f"feedback shows a reciprocity error of {error}, and outside interference "
            f"that raises the noise by {learnt.median_noise_db:.0f} dB"
        )
    assumed.append("the channel between soundings is estimated from those before and after")
    return Replayed(scores, [*recording.assumed(), *assumed], bool(shift_db))
