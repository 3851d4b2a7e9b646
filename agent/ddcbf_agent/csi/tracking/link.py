"""One link's samples and model: what is kept, and when each step of `model.py` is taken."""

import bisect
import cmath
import functools
import itertools
import math
import statistics
from typing import NamedTuple

import numpy as np

from ddcbf_agent.csi.tracking.model import (
    BINS,
    DEPTH,
    DOPPLER,
    GRADES,
    GROUPS,
    LARGEST_AXIS,
    MOST_TIMES,
    Comparison,
    Writing,
    class_sums,
)
from ddcbf_agent.csi.tracking.steps import Fitting, Predicting, Rotating, Storing, Task
from ddcbf_agent.native.library import Structure

# Those marked * were tuned on the prediction's error, on simulated drops at 3 to 30 km/h.
SPAN = 40  # periods, beyond which a sample is dropped; correlations repeat after BINS periods
_HORIZON = 24  # periods, beyond which a prediction is held
_DYNAMIC_RANGE = 1e6  # of power, between a link's samples
_HIGHEST_SNR = 1e8  # even exact CSI is taken to have this much noise
_STRAYS_TO_TRUST = 3  # samples in a row from long ago, which show a radio that has restarted
_YOUNG = 8  # * samples, up to which a fit has one more round
_FORGETTING, _COHERENT_FORGETTING = 0.13, 0.05  # * for each round
_SHRINKAGE = 1.0  # * snapshots
_SLOW_DOPPLER = 0.2  # * turns a period: the corner of the prior
_STEADY = 0.8  # * the length of the mean phase step, from which a radio may be coherent
_STILL_STEADY = 0.6  # the same once it has been; each change of mind costs the model
_WORTH_CALIBRATING = 0.4  # * nats
_SLOW = 0.75  # * the correlation of the strongest group over four periods
_NO_BETTER = 1.4  # * the latest sample's miss over the prediction's; steady noise would give 2
_CHANCE = 2.5  # * entries of a sample that a prediction finds merely by being timed to it
_CHANCE_GAIN = 0.36  # * standard deviations of the noise, times the log of the coefficients' count
_FAST = 0.4  # * of a sample's energy; if the one before misses more, any model may fail
FIT_EVERY = 4  # samples; twice as many lose 1.6% of a carrier's throughput
_BASIS_EVERY = 64  # samples; directions drift only as the user moves
_FITS_PER_CORRECTION = 4  # it loses nothing on simulated carriers at 20 and 40 ms
# For the coefficients that are tracked, of a link's entries. On a simulated 100 MHz carrier the
# share gains 4% over the fixed room; at 50 MHz more of it loses.
_ROOM, _ROOM_SHARE = 640, 0.25
_NOISE_MARGIN = 1.5  # * by which an estimated noise may rise in a fit; empty bins are low by chance
_FEWEST_FOR_NOISE = 16  # values; fewer cannot show it, and are taken at their word
_NO_NOISE = 1e-3  # of a link's power; an exact channel's weakest rays look like that much noise
_UNRELATED = 0.8  # of a sample's energy, missed; independent draws miss all but what chance gives
_USUAL_FADE = 4.0  # 6 dB, of the power over all antennas and subbands
_MEMORY = 0.15  # * the weight of a new sample in the record of errors

_FOUR_GAPS = np.exp(8j * np.pi * DOPPLER)
_SLOW_PRIOR = (1 / (1 + (DOPPLER / _SLOW_DOPPLER) ** 8)).astype(np.float32)
_SLOW_PRIOR /= _SLOW_PRIOR.sum()


class Part(NamedTuple):
    """A link's place in its user's channel."""

    first_port: int
    ports: int
    first_subband: int
    subbands: int


class Sample(NamedTuple):
    time: int
    values: np.ndarray  # [port, antenna, subband], complex64
    amplitude: float  # what brings the values to their true scale
    level: float  # the mean power of an entry at that scale
    error: float | None  # the variance of its error; None leaves that to the link
    scaled_to_gain: bool = False  # whether `level` is the true gain, with no room for that error


class Forecast(NamedTuple):
    """A link at one time. It holds until the link is changed, or asked for another time.

    The powers are those of an entry, at the true scale.
    """

    row: int | None  # of its prediction; None for a sample of that very time, which has no error
    known: float
    error: float
    held: bool = False  # whether the latest sample stands in for the prediction


def squarest_factors(count: int) -> tuple[int, int]:
    """Returns the larger first. A ray's response on any regular array is a product over these."""
    small = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    return count // small, small


@functools.lru_cache(16)
def _fourier_matrix(points: int) -> np.ndarray:
    return np.fft.fft(np.eye(points), norm="ortho").astype(np.complex64)


class Link:
    """`turn` staggers the rare work of different links. `compiled.run` takes its tasks."""

    def __init__(self, depth: int = DEPTH, turn: int = 0) -> None:
        self.depth, self._turn = depth, turn

    def starting(self, sample: Sample) -> Task:
        """Starts the link. Any earlier samples are forgotten."""
        ports, antennas, subbands = sample.values.shape
        slow, fast = squarest_factors(antennas)
        entries, rotated = antennas * subbands, slow <= LARGEST_AXIS
        room = min(entries, max(_ROOM, int(_ROOM_SHARE * entries)))
        self.state = Structure(
            "LinkState",
            ports=ports,
            antennas=antennas,
            subbands=subbands,
            slow_axis=slow,
            count=0,
            coherent=False,
            period=1.0,
            alias_odds=0.0,
            usual_miss=1.0,
            times=np.zeros(DEPTH, np.int64),
            places=np.zeros(DEPTH, np.int64),
            log_gain=np.zeros((DEPTH, ports), complex),
            history=np.zeros((self.depth, ports, entries), np.complex64),
            tracked_history=np.zeros((self.depth, ports, room), np.complex64),
            tracked_count=0,
            energy=np.zeros(entries, np.float32),
            left=np.eye(slow * rotated, dtype=np.complex64),
            right=np.eye(fast * rotated, dtype=np.complex64),
            fourier=_fourier_matrix(subbands),
            tracked=np.zeros(room, np.int64),
            classes=np.zeros(room, np.int64),
            gain=np.zeros(room, np.float32),
            untracked_gain=np.zeros(antennas, np.float32),
            slow_prior=_SLOW_PRIOR,
            log_spectrum=np.tile(np.log(_SLOW_PRIOR), (GROUPS, 1)),
            periodograms=np.zeros((GROUPS, 2, BINS), np.float32),
            correction=np.zeros((GROUPS, 3, BINS), np.float32),
        )
        self._prediction = Structure(
            "Prediction",
            lags=np.zeros(MOST_TIMES),
            excess=np.zeros(MOST_TIMES),
            taps=np.zeros((GROUPS * GRADES, DEPTH, MOST_TIMES), np.complex64),
            unknown=np.zeros((MOST_TIMES, GROUPS * GRADES), np.float32),
            coefficients=np.zeros((MOST_TIMES, ports, room), np.complex64),
            known=np.zeros((MOST_TIMES, antennas), np.float32),
            error=np.zeros((MOST_TIMES, antennas), np.float32),
            totals=np.zeros((MOST_TIMES, 2)),
        )
        # The samples' and the predictions' times, less the newest.
        self._designed_for: list[int] = []
        self._grid = (0, 0)  # a time that was asked for, and the stride of such times
        self.times: list[int] = []
        self._places: list[int] = []
        self.period = 0  # the usual slots between samples; 0 while there is only one
        self.samples = self.unfitted = self.checks = 0
        self._corrected = False
        self._strays = self._calibrate_until = self._basis_due = 0
        # Shares of recent samples' energy: what the prediction missed, what the model expected it
        # to miss, and what the sample before would have missed.
        self.measured_nmse = self.predicted_nmse = self.latest_nmse = 0.0
        self._log_missed = 0.0  # a mean that bursts hardly move
        self._phase_step, self._step_length = 0j, 0.0
        self._unit = math.sqrt(sample.level)  # the history's amplitude of one
        self._level = 1.0  # in units, as is the next
        self._noise, self._noise_bound = 0.0, math.inf
        self._forecasts: dict[int, Forecast] = {}
        self._exact: Sample | None = None
        self._held: Sample | None = None  # the latest, while it beats the model
        yield from self._storing(sample, None)
        yield from self.refitting()
        self._keep_if_exact(sample)

    def adding(self, sample: Sample) -> Task:
        """Stores it under the present model. A young link needs a new one at once."""
        wait = sample.time - self.times[-1]
        if self.period and wait < -SPAN * self.period and self._strays + 1 < _STRAYS_TO_TRUST:
            self._strays += 1
            return
        self._strays = 0
        if wait >= 0:
            self._exact = None
        if sample.time in self.times:
            self._drop(self.times.index(sample.time))
        if len(self.times) == self.depth and sample.time < self.times[0] and self._is_near(sample):
            return
        if not (self.times and self.depth > 1 and self._is_near(sample)):
            yield from self.starting(sample)
            return
        yield from self.predicting(sample.time)
        row = self.at(sample.time).row
        strength = sample.level / self._unit**2 / self._level
        seen = yield from self._storing(sample, row)
        if wait > 0 and self._is_surprise(seen, strength):
            yield from self.starting(sample)
            return
        slipped = wait == self.period and self._has_slipped(row)
        if slipped:
            self._calibrate_until = self.samples + 2 * DEPTH
        if 0 < wait <= 4 * self.period and len(self.times) > 1:
            self._note(seen)
        if wait >= 0:
            self._held = sample._replace(values=sample.values.copy()) if self._is_beaten() else None
        if slipped or self.samples in (2, 3, 5, _YOUNG):
            yield from self.refitting()
        if wait >= 0:
            self._keep_if_exact(sample)

    def _keep_if_exact(self, sample: Sample) -> None:
        """Keeps the newest sample for requests in its own slot, unless it is known to be noisy.

        Without a stated SNR, noise shows only where samples agree in part. A first sample, or one
        that has nothing in common with the last, looks like exact CSI of rich scattering.
        """
        if sample.error is None:
            unrelated = not self.checks or min(self.measured_nmse, self.latest_nmse) > _UNRELATED
            exact = unrelated or self.state.noise < _NO_NOISE * self._level
        else:
            exact = sample.error == 0
        if exact:
            self._exact = sample._replace(values=sample.values.copy())

    def _is_beaten(self) -> bool:
        """Says whether the latest sample does as well as the model, as in fast, rich channels."""
        chance = _CHANCE * (self.state.subbands > 1) / self.state.history[0].size
        measured_nmse = self.measured_nmse + chance * self.measured_nmse**2
        return self.checks >= 3 and measured_nmse > self.latest_nmse > _FAST

    def _has_slipped(self, row: int | None) -> bool:
        """Says whether a coherent radio's newest phase is further off than prediction `row` could
        be.
        """
        state = self.state
        if not state.coherent or self.checks < _YOUNG or row is None:
            return False
        z = state.tracked_history[self._places[-1], :, : state.tracked_count]
        overlap = np.vdot(self._prediction.coefficients[row, :, : state.tracked_count], z)
        return abs(cmath.phase(overlap)) > 0.3 + 2 * math.sqrt(self.measured_nmse)

    def _is_near(self, sample: Sample) -> bool:
        """Says whether it could be of the same channel, and can be joined to the history."""
        recent = not self.period or abs(sample.time - self.times[-1]) <= SPAN * self.period
        return recent and 1 / _DYNAMIC_RANGE < sample.level / self._unit**2 < _DYNAMIC_RANGE

    def _is_surprise(self, seen: Comparison, strength: float) -> bool:
        """Says whether a sample is of another channel, as after a handover or behind a wall.

        `strength` is its power over the usual one. The old model's error would dwarf a weak sample,
        and so excuse any miss, which is allowed only as far as fading goes.
        """
        expected = seen.predicted_nmse * min(1, _USUAL_FADE * strength)
        return self.checks >= 3 and not seen.measured_nmse <= 0.3 + 8 * max(
            expected, self.measured_nmse
        )

    def _storing(self, sample: Sample, row: int | None) -> Task:
        """`row` is that of its prediction. It returns the `Comparison` with that."""
        times, places = self.times, self._places
        if len(times) == self.depth:
            del times[0]
            place = places.pop(0)
        else:
            place = min(set(range(self.depth)).difference(places))
        expected = None if row is None else self._prediction
        amplitude = sample.amplitude / self._unit
        seen = yield Storing(self.state, sample.values, amplitude, place, expected, row or 0)
        index = bisect.bisect(times, sample.time)
        times.insert(index, sample.time)
        places.insert(index, place)
        self.samples += 1
        self.unfitted += 1
        self._estimates_noise, self._scaled_to_gain = sample.error is None, sample.scaled_to_gain
        self._publish()
        while (
            self.period
            and max(times[-1] - sample.time, sample.time - times[0]) > SPAN * self.period
        ):
            self._drop(0 if sample.time - times[0] > SPAN * self.period else -1)
        weight = 1 / min(self.samples, 4)
        self._level += weight * (sample.level / self._unit**2 - self._level)
        self._noise += weight * ((sample.error or 0) / self._unit**2 - self._noise)
        return seen

    def _drop(self, index: int) -> None:
        state = self.state
        dropped = state.history[self._places.pop(index)]
        state.energy[:] = (state.energy - (abs(dropped) ** 2).sum(0)).clip(0)
        dropped[:] = 0
        del self.times[index]
        self._publish()

    def _publish(self) -> None:
        """Tells the kernels of any change of the samples."""
        state, times = self.state, self.times
        recent = times[-6:]
        gaps = [later - earlier for earlier, later in itertools.pairwise(recent)]
        self.period = statistics.median_low(gaps) if gaps else 0
        state.times[: len(times)] = times
        state.places[: len(times)] = self._places
        if (state.count, state.period) != (len(times), self.period):
            state.set(count=len(times), period=float(self.period or 1))
        self._forecasts.clear()

    def _note(self, seen: Comparison) -> None:
        self.checks += 1
        weight = max(_MEMORY, 1 / self.checks)
        self.measured_nmse += weight * (seen.measured_nmse - self.measured_nmse)
        self._log_missed += weight * (math.log(seen.measured_nmse + 1e-9) - self._log_missed)
        self.predicted_nmse += weight * (seen.predicted_nmse - self.predicted_nmse)
        self.latest_nmse += weight * (seen.latest_nmse - self.latest_nmse)
        weight = max(1 / DEPTH, 1 / self.checks)
        self._phase_step += weight * (seen.step - self._phase_step)
        self._step_length += weight * (abs(seen.step) - self._step_length)

    def is_due(self, every: int) -> bool:
        """Says whether it is to be fitted now. Links take turns, so that the work is spread."""
        return self.unfitted >= every or bool(
            self.unfitted and (self.samples + self._turn) % every == 0
        )

    def refitting(self) -> Task:
        state, count = self.state, len(self.times)
        self.unfitted = 0
        early = self.samples in (1, 2, 3, 5, _YOUNG)  # directions settle within the first samples
        if state.left.size and (early or self.samples >= max(self._basis_due, _YOUNG)):
            self._basis_due = (
                self.samples + _BASIS_EVERY - (self.samples + self._turn) % _BASIS_EVERY
            )
            yield Rotating(state)
            state.set(tracked_count=0)
        noise = self._estimated_noise() if self._estimates_noise else self._noise
        noise = min(max(noise, self._level / _HIGHEST_SNR), self._level)
        # Without an SNR the sample was scaled as if it held no noise, and that is undone here.
        hidden = self._estimates_noise and self._scaled_to_gain
        self.amplitude = self._unit / math.sqrt(1 - hidden * noise / self._level)
        rounds = self._choose_coherence() or 2 + (self.samples <= _YOUNG)
        # A channel that is new at every sample may be far faster than the samples can show.
        aliased = max(self.measured_nmse**3, 1e-3)
        state.set(noise=noise, alias_odds=aliased / (4 - 2 * aliased))
        # Among many coefficients, most of those that are barely above the noise are so by chance.
        least_gain = _CHANCE_GAIN * math.log(state.energy.size) / (count * state.ports) ** 0.5
        forgetting = rounds * (_COHERENT_FORGETTING if state.coherent else _FORGETTING)
        tracked, worth = yield Fitting(
            state, least_gain, rounds * (count > 1), forgetting, _SHRINKAGE
        )
        state.set(tracked_count=tracked)
        if state.coherent and count > 4 and worth > _WORTH_CALIBRATING:
            self._calibrate_until = self.samples + 2 * DEPTH
        if self._estimates_noise and count >= _YOUNG:
            self._noise_bound = noise * self._found_in_empty_bins() * _NOISE_MARGIN
        slow = self.checks >= 3 and abs(np.exp(state.log_spectrum[0]) @ _FOUR_GAPS) > _SLOW
        slow = slow and self.latest_nmse < _NO_BETTER * self.measured_nmse
        state.set(usual_miss=math.exp(self._log_missed) if slow else 1.0)
        self._forecasts, self._designed_for = {}, []

    def _choose_coherence(self) -> int:
        """Calibration costs accuracy, so a radio whose phase moves steadily is taken at its word.

        Returns the rounds that a fit needs after a change of mind, and else 0.
        """
        state = self.state
        least = _STILL_STEADY if state.coherent and self.checks > _YOUNG else _STEADY
        steady = self.checks > 1 and abs(self._phase_step) > least * self._step_length
        coherent = steady and self.samples >= self._calibrate_until
        if coherent == state.coherent:
            return 0
        state.set(coherent=coherent)
        state.log_spectrum[:] = np.log(_SLOW_PRIOR)
        state.log_gain[:] = state.correction[:] = 0
        if not coherent:
            z = state.history[self._places]
            state.log_gain[self._places[1:]] = -1j * np.angle(np.vecdot(z[:-1], z[1:])).cumsum(0)
        return 5

    def _estimated_noise(self) -> float:
        """Estimates the noise from the weakest quarter of the coefficients, which hold little else.

        Their energy is Gamma distributed, with a quartile by Wilson and Hilferty's cube. Rich
        scattering fills all coefficients, and then the prediction's miss and the Doppler
        spectrum's floor are the bounds.
        """
        count, energy = len(self.times) * self.state.ports, self.state.energy
        if count * energy.size < _FEWEST_FOR_NOISE:
            return 0.0
        quartile = float(np.partition(energy, len(energy) // 4)[len(energy) // 4])
        noise = quartile / (count * (1 - 1 / (9 * count) - 0.6745 / (3 * count**0.5)) ** 3)
        measured_nmse = min(self.measured_nmse, self.latest_nmse) if self.checks else 0.5
        return min(noise, min(measured_nmse, 0.97) * self._level, self._noise_bound)

    def _found_in_empty_bins(self) -> float:
        """Returns the samples' power over the model's, at Doppler shifts of noise alone."""
        state = self.state
        members, sums = (each.sum(1) for each in class_sums(state))
        gain = sums / members.clip(1)
        empty = (gain[:, None] * BINS * np.exp(state.log_spectrum) < 0.5) * members[:, None]
        return math.exp((empty * state.periodograms[:, 1]).sum() / (empty.sum() + 1e-9))

    @property
    def noise(self) -> float:
        """The variance of a sample's error."""
        return float(self.state.noise) * self._unit**2

    def keep(self, depth: int) -> None:
        """Makes room for `depth` samples, and keeps the newest."""
        while len(self.times) > depth:
            self._drop(0)
        state, count = self.state, len(self.times)

        def resized(stored: np.ndarray) -> np.ndarray:
            kept = np.zeros((depth, *stored.shape[1:]), stored.dtype)
            kept[:count] = stored[self._places]
            return kept

        state.set(history=resized(state.history), tracked_history=resized(state.tracked_history))
        state.log_gain[:count] = state.log_gain[self._places]
        self.depth = depth
        self._places[:] = range(count)
        self._publish()

    @property
    def wants_correction(self) -> bool:
        """Spectra change over seconds, so a link keeps a correction for several fits."""
        turn = (self.samples + self._turn) // FIT_EVERY % _FITS_PER_CORRECTION
        return self.samples <= _YOUNG or not (turn and self._corrected)

    def correct(self, correction: np.ndarray | None) -> None:
        """Takes the learned predictor's output, or does without."""
        if correction is not None or self._corrected:
            self.state.correction[:] = 0 if correction is None else correction
            self._corrected, self._forecasts, self._designed_for = correction is not None, {}, []

    def lag(self, time: int) -> float:
        """Returns the lag in periods.

        One sample cannot tell what is slow, so then any wait counts as half a period.
        """
        wait = time - self.times[-1]
        if not self.period:
            return 0.5 * ((wait > 0) - (wait < 0))
        return min(max(wait / self.period, -SPAN), _HORIZON)

    def is_exact_at(self, time: int) -> bool:
        return self._exact is not None and self._exact.time == time

    def predicting(self, time: int, stride: int = 0) -> Task:
        """Prepares `at`. `stride` is that of the times that will be asked next."""
        if self.is_exact_at(time):
            return
        if stride:
            self._grid = time, stride
        if time not in self._forecasts:
            yield from self._predicting_all(self._batch(time))

    def at(self, time: int) -> Forecast:
        """Returns the link at a time that has been predicted."""
        if self._exact and self.is_exact_at(time):
            return Forecast(None, self._exact.level, 0.0)
        return self._forecasts[time]

    @property
    def next_time(self) -> int:
        """When its next sample is due."""
        return self.times[-1] + self.period

    def _batch(self, time: int) -> list[int]:
        """One pass predicts the next sample, and all that may be asked until after it has come."""
        newest, (asked, stride) = self.times[-1], self._grid
        if not self.period:
            return [time]
        if not stride:
            return sorted({time, self.next_time})
        first = newest + 1 + (asked - newest - 1) % stride
        grid = range(first, newest + 2 * self.period, stride)[: MOST_TIMES - 1]
        if time not in grid and time != self.next_time:
            grid = range(time, time + self.period, stride)[: MOST_TIMES - 1]
        return sorted({*grid, self.next_time})

    def _predicting_all(self, times: list[int]) -> Task:
        state, prediction, lags = self.state, self._prediction, [self.lag(time) for time in times]
        # Evenly spaced samples need the same filters until the model changes.
        newest = self.times[-1]
        pattern = [time - newest for time in self.times + times]
        if design := pattern != self._designed_for:
            prediction.set(count=len(times))
            prediction.lags[: len(times)] = lags
            self._designed_for = pattern
        # The model's error is raised to what has been seen, in full from one period ahead.
        excess = min(max(self.measured_nmse / (self.predicted_nmse + 1e-9), 1), 30)
        prediction.excess[: len(times)] = [excess ** min(abs(lag), 1) for lag in lags]
        yield Predicting(state, prediction, design)
        scale, self._forecasts = self._power_scale, {}
        for row, (time, (known, error)) in enumerate(zip(times, prediction.totals.tolist())):
            if self._held and time >= self._held.time:
                self._forecasts[time] = self._held_forecast(row, self._held, time)
            else:
                self._forecasts[time] = Forecast(row, known * scale, error * scale)

    def _held_forecast(self, row: int, sample: Sample, time: int) -> Forecast:
        """Returns the latest sample, shrunk by its correlation with the channel at that time."""
        signal = max(sample.level - (sample.error or 0), 0.05 * sample.level)
        if time == sample.time:
            known = signal**2 / sample.level
            return Forecast(row, known, signal - known, True)
        known = min((1 - self.latest_nmse) * sample.level, signal)
        return Forecast(row, known, max(signal - known, self.latest_nmse * signal), True)

    def writing(
        self,
        forecast: Forecast,
        user: int,
        instantaneous: bool,
        part: Part,
        scale: float,
        weight: float,
    ) -> Writing:
        """Returns the step for a forecast that has a row.

        `instantaneous` says whether the user has a row in `h`.
        """
        assert forecast.row is not None
        if forecast.held:  # the model still gives the shape of the covariance
            known, error = self._prediction.totals[forecast.row] * self._power_scale
            if instantaneous:
                weight *= forecast.error / (error + 1e-300)
            else:
                weight *= (forecast.known + forecast.error) / (known + error + 1e-300)
        where = user, part.first_port, part.first_subband
        amplitude = scale * self.amplitude
        return Writing(self.state, self._prediction, forecast.row, *where, amplitude, weight)

    def stand_in(self, forecast: Forecast, scale: float) -> np.ndarray:
        """Returns the sample [port, antenna, subband] for a forecast that is held or has no row."""
        sample = self._held if forecast.held else self._exact
        assert sample
        factor = scale * sample.amplitude * math.sqrt(forecast.known / sample.level)
        return sample.values * np.float64(factor)

    @property
    def _power_scale(self) -> float:
        """From a prediction's `totals` to the true power of an entry."""
        return float(self.amplitude**2 / self.state.antennas)
