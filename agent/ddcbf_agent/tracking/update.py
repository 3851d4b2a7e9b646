"""Takes a new sample into links: aligns it, checks the last prediction, and fits them again."""

import bisect
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.tracking import doppler
from ddcbf_agent.tracking.basis import Bases, antenna_grid, timing_ramp, to_delays, to_subbands
from ddcbf_agent.tracking.link import GAINS, SPAN, Filter, Link, bases_of, grade_of, lags

Item = TypeVar("Item")

_DYNAMIC_RANGE = 1e6  # of power; even exact CSI is taken to have this much noise
_BATCH_ENTRIES = 1 << 20
_SMALL_ENTRIES, _TURN_EVERY = 2048, 8  # larger links get new bases once in so many samples
_WORTH_CALIBRATING = 0.2  # nats for each coefficient of each sample


def batches(items: Iterable[Item], link_of: Callable[[Item], Link]) -> Iterator[list[Item]]:
    """Groups of items whose links have one shape and depth."""
    groups: dict[Hashable, list[Item]] = defaultdict(list)
    for item in items:
        groups[link_of(item).z.shape].append(item)
    for group in groups.values():
        size = max(1, _BATCH_ENTRIES // link_of(group[0]).z.size)
        yield from (group[first : first + size] for first in range(0, len(group), size))


def _noise(level: float, error: float) -> float:
    return min(max(error, level / _DYNAMIC_RANGE), level)


def new_link(time: int, shape: np.ndarray, level: float, error: float) -> Link:
    """From a sample [port, subband, antenna] of mean power one. It must then be fitted."""
    left, right = (np.eye(size, dtype=complex) for size in antenna_grid(shape.shape[-1]))
    z, noise = np.array(to_delays(shape)[None]), _noise(level, error) / level
    return Link(level**0.5, noise, [time], z, left, right, np.zeros(1, complex))


def aligned(links: Sequence[Link], y: np.ndarray, expected: np.ndarray, bases: Bases) -> np.ndarray:
    """Samples `y` [L, port, subband, antenna] by delay and direction, timed as `expected` is."""
    y = bases.to_directions(y)
    if y.shape[2] > 1:
        overlap = np.vecdot(to_subbands(expected), y).sum(1)
        y *= timing_ramp(overlap, np.array([link.coherent for link in links]))[:, None, :, None]
    return to_delays(y)


def add_samples(
    links: Sequence[Link], time: int, shapes: np.ndarray, level: np.ndarray, error: np.ndarray
) -> list[bool]:
    """Adds a sample to each link, unless it has changed abruptly. Says which took theirs."""
    expected, variance = Filter.at(links, time, checked=False).apply(links)
    scale = np.sqrt(level) / [link.unit for link in links]
    z = aligned(links, shapes, expected, bases_of(links))
    flat, foreseen = z.reshape(len(z), -1), expected.reshape(len(z), -1)
    latest = np.array([link.z[-1] for link in links]).reshape(len(z), -1)
    taken = []
    for link, sample, amplitude, noise, overlap, missed, latest_missed, unknown in zip(
        links,
        z,
        scale,
        map(_noise, level, error),
        np.vecdot(foreseen, flat),
        _missed(foreseen, flat),
        _missed(latest, flat),
        variance.mean((1, 2)),
    ):
        newest, record = time > link.times[-1], link.record
        claimed = min(1, (unknown + link.noise) / amplitude**2)
        surprise = newest and record.count > 2 and missed > 0.1 + 8 * max(claimed, record.predicted)
        taken.append(link.accepts(time, sample, (amplitude * link.unit) ** 2) and not surprise)
        if not taken[-1]:
            continue
        if newest and len(link.times) > 1 and time - link.times[-1] <= 2 * link.period:
            record.add(missed, claimed, latest_missed)
        # The expectation was in the frame of the fit in use; the calibrated one may differ.
        frame = _frame(link) if link.coherent else 0
        place = bisect.bisect(link.times, time)
        link.times.insert(place, time)
        link.z = np.insert(link.z, place, sample * np.float32(amplitude), 0)
        link.log_gain = np.insert(link.log_gain, place, frame - 1j * np.angle(overlap))
        link.noise += (noise / link.unit**2 - link.noise) / min(len(link.times), 4)
        link.samples += 1
    return taken


def _frame(link: Link) -> complex:
    """The phase that the calibrated fit would give the next sample of a coherent link."""
    return complex(1j * (2 * link.log_gain[-1].imag - link.log_gain[-2].imag))


def _missed(guess: np.ndarray, z: np.ndarray) -> np.ndarray:
    """[L]: the share of the energy of `z` that no multiple of `guess` explains."""
    guess, z = guess.astype(complex), z.astype(complex)
    norms = np.vecdot(guess, guess).real * np.vecdot(z, z).real
    return np.maximum(1 - power(np.vecdot(guess, z)) / (norms + 1e-300), 0)


def fit(links: Sequence[Link], depth: int) -> None:
    """Drops what is too old, and fits each link to the samples that it has."""
    for link in links:
        if len(link.times) > 2 and link.times[-1] - link.times[-2] > SPAN * link.period:
            # Those before it came later and agree, so its slot number was wrong.
            link.keep(slice(-1))
            link.exact = None
        oldest = link.times[-1] - SPAN * link.period
        link.keep(slice(max(len(link.times) - depth, bisect.bisect_left(link.times, oldest)), None))
    for batch in batches(links, lambda link: link):
        _turn_bases([link for link in batch if _is_due(link)])
        _fit_batch(batch)


def _is_due(link: Link) -> bool:
    return link.z[0].size <= _SMALL_ENTRIES or link.samples <= 2 or link.samples % _TURN_EVERY == 4


def _turn_bases(links: Sequence[Link]) -> None:
    if links:
        z = np.array([link.z for link in links])
        turn = Bases.fitted(z)
        bases = turn.after(bases_of(links))
        for link, *parts in zip(links, turn.to_directions(z), bases.left, bases.right):
            link.z, link.left, link.right = (part.copy() for part in parts)


def _fit_batch(links: Sequence[Link]) -> None:
    z = np.array([link.z * np.float32(link.noise**-0.5) for link in links])
    times = np.vstack([lags([link], link.times[-1]) for link in links])
    energy = power(z).mean((1, 2))  # ports share their gains
    if times.shape[1] > 1:
        each = np.tile(energy.reshape(len(z), -1), z.shape[2])
        _fit_courses(links, doppler.Evidence.of(z.reshape(*times.shape, -1), each), times)
    # Noise lifts some coefficients by chance, so all are scaled to the link's whole energy.
    gain, total = np.maximum(energy - 1, 0.1), np.maximum(energy.mean((1, 2)) - 1, 0.003)
    grades = grade_of(gain * np.minimum(1, total / gain.mean((1, 2)))[:, None, None])
    spectra = np.array([link.model_spectrum for link in links])
    for link, grade, *modes in zip(links, grades, *doppler.modes(spectra, times)):
        link.grade, link.modes = grade.copy(), tuple(part.copy() for part in modes)


def _fit_courses(links: Sequence[Link], evidence: doppler.Evidence, times: np.ndarray) -> None:
    """Calibration costs some accuracy, so samples that fit as they came are left so."""
    spectra, logs = map(np.array, zip(*((link.spectrum, link.log_gain) for link in links)))
    calibrated = doppler.fit_course(evidence, times, spectra, logs)
    for link, spectrum, log_gain in zip(links, calibrated.spectrum, calibrated.log_gain):
        link.spectrum, link.log_gain, link.coherent = spectrum, log_gain, False
    for link, floors in zip(links, evidence.floors):
        link.tier = (floors[:-1, None] > GAINS).sum(0)
    # From a coherent radio, the phase moves alike from each sample to the next.
    steps = evidence.scatter.sum(1).diagonal(1, 1, 2)
    steady = np.flatnonzero(abs(steps.sum(1)) > 0.8 * abs(steps).sum(1)).tolist()
    if times.shape[1] > 4 and len(steady):
        spectra = np.array([links[index].raw_spectrum for index in steady])
        raw = doppler.fit_course(evidence.part(steady), times[steady], spectra, None)
        for index, spectrum, misfit in zip(steady, raw.spectrum, raw.misfit):
            links[index].raw_spectrum = spectrum
            links[index].coherent = bool(misfit < calibrated.misfit[index] + _WORTH_CALIBRATING)
