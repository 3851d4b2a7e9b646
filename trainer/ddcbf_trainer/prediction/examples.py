"""Examples for the predictor: what the agent's own tracker knew of a link, and what came next.

A filter's error is a quadratic form in its taps, so an example keeps sums of products for each
class of coefficients, and no channels.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.csi.tracker import Tracker
from ddcbf_agent.csi.tracking import model
from ddcbf_agent.csi.tracking.link import FIT_EVERY, Link
from ddcbf_agent.csi.tracking.model import DEPTH, GRADES, GROUPS
from ddcbf_agent.csi.tracking.predictor import Predictor, features
from ddcbf_agent.protocol.sounding import Shape, Sounding
from ddcbf_datasets import layout
from ddcbf_simulator.radio.conditions import RADIOS, Conditions
from ddcbf_simulator.radio.measuring import Measuring
from ddcbf_trainer.runs.windows import Span

_LAGS = 4  # of an example
_PORTS = 2  # more are summed into these
_LINKS, _SAMPLES = 12, 36  # of a series
_MOST_SUBBANDS, _LOGGED_SLOTS = 72, 640
_EARLIEST = 8  # samples; a young link's share of a run is small
_HIGHEST_GAIN = 1e4  # that single precision can solve with
_ERROR_FLOOR = 0.005  # of a link's power; less shows in no rate
_HONESTY = 0.1  # the weight of the claimed error's squared log ratio to the true one


class Examples(NamedTuple):
    """Tensors with a first axis of examples. T is DEPTH, and a short history is padded."""

    spectra: Tensor
    facts: Tensor
    waves: Tensor  # [T, BINS]
    log_spectrum: Tensor
    odds: Tensor
    gain: Tensor  # [GROUPS, GRADES]
    lags: Tensor  # [lag]
    products: Tensor  # [class, T, T]: sums of z conj(z), as is the next with the target
    overlaps: Tensor  # [port, class, T, lag]
    energy: Tensor  # [lag]: the target's
    class_power: Tensor  # [class]
    other_power: Tensor  # of what no filter predicts

    def at(self, rows: Tensor | slice, device: torch.device) -> "Examples":
        return Examples(*(each[rows].to(device) for each in self))

    def errors(self, correction: Tensor) -> tuple[Tensor, Tensor]:
        """[example, lag]: the shares of the target that are missed, and that the model claims.

        Each port's phase is free, since beams do not see it.
        """
        taps, unknown = model.wiener_filter(
            self.waves, self.log_spectrum, correction, self.odds, self.gain, self.lags
        )
        predicted = (taps * (self.products @ taps.conj())).real.sum((1, 2))
        overlap = (power((taps[:, None] * self.overlaps).sum((2, 3))) + 1e-12).sqrt().sum(1)
        predicted_nmse = (self.class_power[..., None] * unknown).sum(1) + self.other_power[:, None]
        return (self.energy + predicted - 2 * overlap).clamp(
            min=0
        ) / self.energy, predicted_nmse / self.energy

    def loss(self, correction: Tensor) -> Tensor:
        measured_nmse, predicted_nmse = (each + _ERROR_FLOOR for each in self.errors(correction))
        return (
            measured_nmse.mean(1).log()
            + _HONESTY * (predicted_nmse / measured_nmse).log().square().mean(1)
        ).mean()


def _example(
    link: Link, targets: list[tuple[int, np.ndarray]], now: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """`targets` are times and channels [port, antenna, subband].

    `now` is the true channel at the newest sample, or None if the targets are samples themselves.
    """
    state = link.state
    count = link.state.count
    tracked = link.state.tracked[: link.state.tracked_count]
    basis, offsets = model.directions(state), np.arange(state.subbands)
    newest = state.history[state.places[count - 1]].reshape(targets[0][1].shape) @ state.fourier

    def coefficients(h: np.ndarray) -> np.ndarray:
        """In the link's basis, timing and units."""
        timed = basis @ (h if now is None else now)
        tau = (
            model.timing_offset((newest.conj() * timed).sum(1), False) if state.subbands > 1 else 0
        )
        z = (basis @ h * np.exp(-2j * np.pi * tau * offsets)) @ state.fourier.conj()
        return z.reshape(state.ports, -1) / link.amplitude

    wanted = np.stack([coefficients(h) for _, h in targets], -1)
    z = np.zeros((DEPTH, state.ports, len(tracked)), np.complex64)
    z[:count] = model.calibrated(state, tracked)
    classes, size = state.classes[: len(tracked)], power(wanted).sum() / len(targets) + 1e-30
    products = np.zeros((GROUPS * GRADES, DEPTH, DEPTH), np.complex64)
    overlaps = np.zeros((_PORTS, GROUPS * GRADES, DEPTH, len(targets)), np.complex64)
    for number in np.unique(classes):
        x = z[..., classes == number].swapaxes(0, 1)
        products[number] = (x @ x.conj().mT).sum(0) / size
        overlaps[: state.ports, number] = x @ wanted[:, tracked[classes == number]].conj() / size
    waves = np.zeros((DEPTH, model.BINS), np.complex64)
    waves[:count] = model.waves(state)
    unit = state.noise * state.ports / size
    other = state.untracked_gain.sum() + (now is None) * state.energy.size
    real = [
        state.log_spectrum,
        state.alias_odds,
        model.class_gains(state).clip(None, _HIGHEST_GAIN),
        [link.lag(time) for time, _ in targets],
        power(wanted).sum((0, 1)) / size + 1e-9,
        model.class_sums(state)[1].ravel() * unit,
        other * unit,
    ]
    single = [np.array(each, np.float32) for each in real]
    return *features(link), waves, *single[:4], products, overlaps, *single[4:]


def _read_links(span: Span, length: int, rng: np.random.Generator) -> np.ndarray:
    """[slot, link, port, antenna, subband] of some links, mostly own, at unit power and noise."""
    drop, length = span.dataset[span.drop], min(length, len(span.slots))
    first = span.slots.start + int(rng.integers(len(span.slots) - length + 1))
    own = drop.serving(slice(first, first + 1))[0] == np.arange(drop.stations)[:, None]
    last = drop.channels(slice(first + length - 1, first + length), ports=True)[0]
    odds = ((1 + 2 * drop.stations * own) * last.any((0, 3, 4))).ravel() + 1e-9
    picked = rng.choice(len(odds), min(_LINKS, len(odds)), False, odds / odds.sum())
    bs, user = np.unravel_index(picked, own.shape)
    blocks = layout.blocks(first + length, last.shape, first)
    h = np.concatenate(
        [
            drop.channels(block, ports=True)[:, :_MOST_SUBBANDS, bs, user, :_PORTS]
            for block in blocks
        ]
    )
    return h.transpose(0, 2, 3, 4, 1) * np.float32(span.dataset.scale)


def _tracked(
    tracker: Tracker, time: int, sent: np.ndarray, gain: np.ndarray | None, snr: list[float | None]
) -> Iterator[tuple[int, Link]]:
    """Sounds the links of `sent` that are not zero, and yields those that have a new fit."""
    gain_db = None if gain is None else (10 * np.log10(gain.clip(1e-30))).tolist()
    snr_db = [None if each is None else 10 * np.log10(min(max(each, 1e-9), 1e9)) for each in snr]
    sounding = Sounding(
        time, time, list(range(len(sent))), sent, Shape(*sent.shape[1:]), 0, 0, gain_db, snr_db
    )
    taken = tracker.take([sounding])
    tracker.refit(taken, FIT_EVERY)
    for row, user in tracker.users.items():
        for link in user.links.values():
            if (
                link in taken
                and link.samples >= _EARLIEST
                and len(link.times) > 2
                and not link.unfitted
            ):
                yield row, link


def _drawn_radio(slots: int, subbands: int, rng: np.random.Generator) -> Conditions:
    """Any radio of `RADIOS`, or CSI in each request, at a period that leaves 24 samples."""
    periods = [period for period in (1, 2, 3, 4, 6, 8, 12, 16) if 24 * period <= slots] or [1]
    period = int(rng.choice(periods[-4:]))
    if subbands == 1 and rng.random() < 0.5:
        return Conditions(csi_age=1, csi_period=period, csi_error_db=14)
    radio: dict[str, Any] = RADIOS[str(rng.choice(list(RADIOS)))] | {
        "sounding_power_control": False
    }
    return Conditions(
        **radio, sounding_period=period, sounding_gain_db=float(rng.choice([0.3, 0.5, 1]))
    )


def simulated_examples(
    span: Span, conditions: Conditions | None, predictor: Predictor | None, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, ...]]:
    """The span holds true channels. Without `conditions`, the radio and the SNR are random."""
    drop, vary = span.dataset[span.drop], conditions is None
    conditions = conditions or _drawn_radio(len(span.slots), drop.subbands, rng)
    measuring = conditions.measuring(span.dataset.header.slot_ms)
    h = _read_links(span, _SAMPLES * measuring.period + measuring.delay, rng)
    if vary:
        level = measuring.error_variance * 10 ** rng.uniform(-0.3, 3, h.shape[1])
        h = (
            h
            * np.sqrt(level / (power(h).mean((0, 2, 3, 4)) + 1e-30), dtype=np.float32)[
                :, None, None, None
            ]
        )
        measuring = replace(
            measuring, switching=rng.random() < 0.15, hops=2 if rng.random() < 0.15 else 1
        )
    h = h[:, :, : 1 if measuring.switching else _PORTS, :, : max(1, h.shape[-1] // measuring.hops)]
    yield from _measured_examples(h, measuring, conditions.sounding_no_snr, Tracker(predictor), rng)


def _measured_examples(
    h: np.ndarray, measuring: Measuring, no_snr: bool, tracker: Tracker, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, ...]]:
    gain, cell = power(h).mean((0, 2, 3, 4)), np.arange(h.shape[1]) % 2
    handsets, first = measuring.handsets(gain, cell, h.shape[2], rng), max(1, measuring.delay)
    ages = np.arange(first, min(first + measuring.period, len(h)))
    for time in range(
        int(rng.integers(measuring.period)), len(h) - ages.max(initial=first), measuring.period
    ):
        found = measuring.measure(np.moveaxis(h[time], -1, 0)[:, None], handsets, slice(None), rng)
        sent = np.moveaxis(found.csi[:, 0], 0, -1)
        snr = [None if no_snr else each for each in found.snr[0]]
        for row, link in _tracked(tracker, time, sent, found.gain[0], snr):
            # The link knows the handset's gains, and not the true ones.
            scale = handsets.bias[row] * handsets.port_gain[row, :, None, None]
            later = time + ages[((np.arange(_LAGS) + rng.random()) * len(ages) / _LAGS).astype(int)]
            yield _example(link, [(int(t), h[t, row] * scale) for t in later], h[time, row] * scale)


def logged_examples(
    span: Span, predictor: Predictor | None, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, ...]]:
    """The span holds each link's latest sounding. The next one is the label."""
    h, tracker = _read_links(span, _LOGGED_SLOTS, rng), Tracker(predictor)
    new = np.vstack([np.ones((1, h.shape[1]), bool), (h[1:] != h[:-1]).any((2, 3, 4))])
    for time in np.flatnonzero(new.any(1)).tolist():
        sent = h[time] * new[time, :, None, None, None]
        for row, link in _tracked(tracker, time, sent, None, [None] * len(sent)):
            for later in time + 1 + np.flatnonzero(new[time + 1 :, row])[:1]:
                if h[later, row].any():
                    yield _example(link, [(int(later), h[later, row])] * _LAGS, None)


def collected(
    spans: list[Span],
    conditions: Conditions | None,
    predictor: Predictor | None,
    count: int,
    rng: np.random.Generator,
) -> Examples | None:
    """About `count` examples from the spans in turn. None if they are too short for any."""
    found: list[tuple[np.ndarray, ...]] = []
    while len(found) < count:
        before, share = len(found), -(-count // len(spans))
        for span in (spans[index] for index in rng.permutation(len(spans))):
            if span.dataset.header.is_measured:
                series = list(logged_examples(span, predictor, rng))
            else:
                series = list(simulated_examples(span, conditions, predictor, rng))
            found += [series[index] for index in rng.permutation(len(series))[:share]]
            if len(found) >= count:
                break
        if len(found) == before:
            break
    return Examples(*(torch.from_numpy(np.stack(each)) for each in zip(*found))) if found else None
