"""A stretch of one drop as the stations' trackers believe it to be, beside what it really is."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddcbf_agent import Actor, Station
from ddcbf_agent.beams.algebra import power
from ddcbf_agent.csi.channels import Channels
from ddcbf_agent.csi.request_csi import as_sounding
from ddcbf_agent.csi.tracking.predictor import Predictor
from ddcbf_agent.protocol.rate_models import RateModel
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_simulator.radio import messages
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.cqi import CqiReports
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_trainer.runs.windows import Span

ROUNDS = 16  # of an episode; prices settle in some ten
_SUBBANDS = 4  # that are kept, evenly spaced
_WARM_UP_SHARE = 0.75  # of a tracker's history, from which it predicts nearly as well as it will
_LOGGED_WARM_UP = 64  # slots of a log


class View(NamedTuple):
    """Power and nominal noise are one. A static drop has one slot."""

    truth: np.ndarray  # [slot, bs, subband, user, port, antenna], over each user's true noise
    h: np.ndarray  # the same, as believed
    covariance: np.ndarray | None  # [slot, bs, user, antenna, antenna], packed as in `Channels`
    level: np.ndarray  # [slot, bs, user]; zero for a link that is not heard
    unknown: np.ndarray  # [slot, bs, user]
    cell: np.ndarray  # [user]: its station, or -1
    noise: np.ndarray  # [user], as the station has learnt it
    unheard_gain: np.ndarray  # [bs, user]
    subbands: int  # of the whole band
    model: RateModel
    conditions: Conditions
    by_soundings: bool

    @property
    def size_bytes(self) -> int:
        return sum(each.nbytes for each in self if isinstance(each, np.ndarray))


def _predicted(station: Station, playback: Playback, slot: Slot) -> Channels:
    tracker, drop = station.planner.tracker, playback.drop
    users, width = list(range(drop.users)), (drop.antennas, drop.subbands)
    found = tracker.channels(
        users, tracker.forecasts(users, slot.index), drop.users, width, playback.scale
    )
    missing = [(0, 0), (0, drop.ports - found.h.shape[1]), (0, 0), (0, 0)]
    return found._replace(h=np.pad(found.h, missing))


def _tracked(
    playback: Playback, slots: Iterator[Slot], first: int, predictor: Predictor | None
) -> Iterator[tuple[Slot, list[Channels]]]:
    """Yields the slots from `first` on, each with what the stations predict for it."""
    actor, cqi, ones = Actor("none"), CqiReports(playback), np.ones(playback.drop.users)
    actor.predictor, last = predictor, np.zeros(1)
    stations = [Station(bs, actor) for bs in range(playback.drop.stations)]
    for slot in slots:
        if playback.header.is_measured:  # a link changes when it is sounded, and that is the truth
            yield from [(slot, [_predicted(it, playback, slot) for it in stations])] * (
                slot.index >= first
            )
            new, last = (slot.csi != last).any((0, 3, 4)), slot.csi
            for station, users in zip(stations, map(np.flatnonzero, new)):
                if len(users):
                    csi = np.moveaxis(slot.csi[:, station.bs, users], 0, -1) / playback.scale
                    station.sound(slot.index, csi, users)
            continue
        for station, told in zip(stations, messages.messages(playback, slot, ones, cqi)):
            for then, sounding in told.soundings:
                station.sound(then, **sounding)
            if not playback.by_soundings:
                request = station.responder.parse(slot_fields(slot.index, **told.request))
                station.planner.take([as_sounding(request)] * bool(slot.fresh.any()))
        if slot.index >= first:
            yield slot, [_predicted(station, playback, slot) for station in stations]


def view_of(
    span: Span, conditions: Conditions, predictor: Predictor | None, rng: np.random.Generator
) -> View | None:
    """Returns a random stretch of a span, or None if that has no slot with CSI."""
    playback = Playback(span.dataset, span.drop, conditions, int(rng.integers(2**32)), settle=True)
    drop, measuring, logged = playback.drop, playback.measuring, playback.header.is_measured
    exact = measuring.exact and not logged
    warm_up = _LOGGED_WARM_UP if logged else int(_WARM_UP_SHARE * measuring.warm_up_slots)
    if playback.settling:
        played = range(warm_up + (1 if exact else ROUNDS))
    else:
        start = int(rng.integers(max(1, len(span.slots) - warm_up - ROUNDS + 1)))
        played = span.slots[start : start + warm_up + ROUNDS]
    slots, first = itertools.chain.from_iterable(playback.blocks(played)), played[-ROUNDS:][0]
    some = np.linspace(0, drop.subbands - 1, min(drop.subbands, _SUBBANDS)).round().astype(int)
    truth, h, covariance, level, unknown = [], [], [], [], []
    for slot, seen in (
        ((it, []) for it in slots) if exact else _tracked(playback, slots, first, predictor)
    ):
        truth.append(slot.truth[some].swapaxes(0, 1))
        if exact:
            h.append(slot.csi[some].swapaxes(0, 1) * slot.audible[:, None, :, None, None])
            level.append(power(h[-1]).mean((1, 3, 4)))
            unknown.append(0 * level[-1])
            continue
        h.append([np.moveaxis(each.h[..., some], -1, 0) for each in seen])
        level.append([each.level for each in seen])
        unknown.append([each.unknown for each in seen])
        none = np.zeros((drop.users, drop.antennas, drop.antennas), np.float32)
        covariance.append([none if it.covariance is None else it.covariance for it in seen])
    if not truth:
        return None
    noise = np.ones(drop.users)
    if conditions.feedback:  # it finds the true noise, over any bias of the gain
        gain, own = power(np.array(truth)).mean((0, 2, 4, 5)), (slot.serving, range(drop.users))
        unheard = 1 + (gain * ~slot.audible).sum(0)
        noise = (unheard * np.mean(level, 0)[own] / (gain[own] + 1e-30)).clip(0.1, 1e3)
    return View(
        truth=np.array(truth, np.complex64),
        h=np.array(h, np.complex64),
        covariance=None if exact else np.array(covariance),
        level=np.array(level),
        unknown=np.array(unknown),
        cell=slot.serving,
        noise=noise,
        unheard_gain=slot.unheard_gain,
        subbands=drop.subbands,
        model=playback.rate_model,
        conditions=conditions,
        by_soundings=playback.by_soundings or logged,
    )
