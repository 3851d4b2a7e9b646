"""The tracker's equations. The C++ files beside it are held to this by tests.

A *link* is the ports of one user that are sounded together, over one stretch of the band. A port's
sample at time t is

    y_t[antenna, subband] = c_t exp(j 2 pi tau_t subband) h_t + noise,

with an unknown complex gain c_t of its own, and a timing offset tau_t that the ports share. A link
is a few clusters of rays, so it is sparse in direction and delay, alike on all ports. Its
*coefficients* are z_t = (left (x) right) y_t F^H, where F is the Fourier matrix and the other two
are the link's eigenvectors along the axes of the array.

The coefficients are taken as independent Gaussian processes in time. Those of like power and like
Doppler shift form a *group* with one Doppler spectrum S. Over the stored samples, a coefficient of
power g then has the covariance

    K = g A diag(S) A^H + I,    A[t, f] = exp(j 2 pi f t).

Here powers are over the noise, times are in sounding periods, and f is in turns a period. Spectra
and gains are fitted by maximum likelihood, and a Wiener filter predicts.

The functions work on a `LinkState`, for T = `count` samples, P ports, M antennas and B subbands:

    times, places [T]       each sample's slot and its row of `history`, oldest first
    history [depth, P, M B] the coefficients, free of timing offsets
    energy [M B]            their power, summed over the samples and ports
    log_gain [DEPTH, P]     -log c_t, by row of `history`
    tracked, gain, classes  the coefficients above the noise, each one's g and its filter
    tracked_history         their part of `history`, which is small enough to stay in the cache
    untracked_gain [M]      the summed g of the others, by direction
    log_spectrum [GROUPS, BINS]
    correction [GROUPS, 3, BINS]    the learned predictor's; see `wiener_filter`
"""

from typing import NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import Tensor, identity, like, namespace, power
from ddcbf_agent.native.library import Structure, kernels

DEPTH: int = kernels.DEPTH  # samples kept
BINS: int = kernels.BINS
GROUPS: int = kernels.GROUPS
GRADES: int = kernels.GRADES  # of power within a group; the coefficients of one share a filter
SNAPSHOTS: int = kernels.SNAPSHOTS  # coefficients from which a group's spectrum is fitted
MOST_TIMES: int = kernels.MOST_TIMES  # of one prediction
LARGEST_AXIS: int = kernels.LARGEST_AXIS  # an array with a longer one is not rotated

DOPPLER = np.arange(BINS) / BINS - 0.5  # each bin's f
TIER_GROUPS = (1, 3, 4)  # the strongest coefficients are few, and the weak ones many
GAIN_PRECISION = 0.5 / 0.115**2  # of log |c_t|: a stack's gain is good to 1 dB
# A slow change of level is fading, not the radio. Without this prior on it the fit moves the
# strongest cluster's fading to all the others, which costs 2 dB.
DRIFT_PRECISION, DRIFT_SAMPLES = 20 * GAIN_PRECISION, 2.5
INDEPENDENT_WITNESSES = 4  # of a group, for the gains: its coefficients repeat the same few rays
OVER_RELAXATION = 1.25  # of the spectra's steps; two rounds then do the work of three


class Comparison(NamedTuple):
    """How a sample stands to what came before. The first three are shares of its energy."""

    measured_nmse: float  # by its prediction
    predicted_nmse: float  # what the model expected to miss
    latest_nmse: float
    step: complex  # its inner product with the latest sample


def directions(link: Structure) -> np.ndarray:
    """Returns the unitary [direction, antenna]."""
    return np.kron(link.left, link.right) if link.left.size else np.eye(link.antennas)


def refit_basis(link: Structure) -> None:
    """Rotates to the eigenvectors of the history along either axis, the strongest first."""
    places = link.places[: link.count]
    z = link.history[places].reshape(-1, len(link.left), len(link.right), link.subbands)
    covariances = [np.einsum(sums, z, z.conj()) for sums in ("tajd,tbjd->ab", "tiad,tibd->ab")]
    left, right = (np.linalg.eigh(each).eigenvectors.conj().T[::-1] for each in covariances)
    z = np.einsum("ai,bj,tijd->tabd", left, right, z, optimize=True)
    link.history[places] = z.reshape(link.count, link.ports, -1)
    link.energy[:] = power(z).sum(0).ravel()
    link.left[:] = left @ link.left
    link.right[:] = right @ link.right


def timing_offset(overlap: np.ndarray, coherent: bool) -> float:
    """Returns tau in turns a subband, from a sample's product [P, B] with its prediction."""

    subbands = np.arange(overlap.shape[1])

    def match(turns: np.ndarray) -> np.ndarray:
        return abs(overlap @ np.exp(-2j * np.pi * np.outer(subbands, turns))).sum(0)

    grid = np.fft.fftfreq(size := 4 * overlap.shape[1])
    found = match(grid)
    peaks = (found >= np.roll(found, 1)) & (found >= np.roll(found, -1))
    # Where the channel has changed much, other paths can line up; small offsets are more likely.
    tau = grid[(found * peaks * (3 + np.cos(2 * np.pi * grid))).argmax()]
    for width in (1 / size, 1 / size / 12):
        before, at, after = match(tau + width * np.arange(-1, 2))
        curvature = max(2 * at - before - after, 1e-9 * at + 1e-300)
        tau += width * np.clip(0.5 * (after - before) / curvature, -1, 1)
    return 0.0 if coherent and at < 1.02 * found[0] else float(tau)


def _predicted(link: Structure, prediction: Structure, index: int) -> np.ndarray:
    """Returns the coefficients [P, M, B]."""
    z, count = np.zeros(link.history.shape[1:], complex), link.tracked_count
    z[:, link.tracked[:count]] = prediction.coefficients[index, :, :count]
    return z.reshape(link.ports, link.antennas, link.subbands)


def _missed(guess: np.ndarray, z: np.ndarray) -> float:
    """Returns the share of z [P, M B] that `guess` leaves, at the best gain and each port's best
    phase.
    """
    overlap = abs(np.vecdot(guess, z)).sum()
    return max(0.0, 1 - overlap**2 / (power(guess).sum() * (power(z).sum() + 1e-30) + 1e-300))


def store_sample(
    link: Structure,
    sample: np.ndarray,
    amplitude: float,
    place: int,
    expected: Structure | None,
    index: int,
) -> Comparison:
    """Puts `sample` [P, M, B] times `amplitude` in the history, timed as prediction `index` is."""
    x = directions(link) @ sample * amplitude
    if expected and link.subbands > 1:
        overlap = ((_predicted(link, expected, index) @ link.fourier).conj() * x).sum(1)
        offsets = np.arange(link.subbands) - (link.subbands - 1) / 2
        x = x * np.exp(-2j * np.pi * timing_offset(overlap, link.coherent) * offsets)
    z = (x @ link.fourier.conj()).reshape(link.ports, -1)
    latest = link.history[link.places[max(link.count - 1, 0)]].astype(complex)
    link.log_gain[place] = 0
    if not expected:
        _replace(link, place, z)
        return Comparison(1, 0, 1, 0j)
    tracked, gain, classes = _tracked(link)
    predicted = _predicted(link, expected, index).reshape(z.shape)
    unknown = gain * expected.unknown[index, classes]
    if not link.coherent:
        # For the gain, each coefficient counts as far as it was known.
        weighted = predicted[:, tracked] / ((1 + unknown) * link.noise)
        overlap = np.vecdot(weighted, z[:, tracked])
        certainty = np.vecdot(weighted, predicted[:, tracked]).real
        size = np.log((abs(overlap) + 1e-30) / (certainty + 1e-30)).clip(-0.5, 0.5)
        link.log_gain[place] = -size * certainty / (certainty + 4 * GAIN_PRECISION) - 1j * np.angle(
            overlap
        )
    error = (unknown.sum() + link.untracked_gain.sum() + z.shape[1]) * link.noise * link.ports
    predicted_nmse = min(error / (power(z).sum() + 1e-30), 1)
    seen = Comparison(_missed(predicted, z), predicted_nmse, _missed(latest, z), np.vdot(latest, z))
    # On a slow link a surprise is more likely a burst of interference than a change, so the sample
    # is drawn towards its prediction until it misses by no more than usual (Huber's weights).
    kept = min(max(link.usual_miss, predicted_nmse) / max(seen.measured_nmse, 1e-30), 1) ** 0.5
    overlap = np.vecdot(predicted, z)[:, None]
    along = np.exp(1j * np.angle(overlap)) * abs(overlap).sum() / (power(predicted).sum() + 1e-300)
    _replace(link, place, kept * z + (1 - kept) * along * predicted)
    return seen


def _replace(link: Structure, place: int, z: np.ndarray) -> None:
    link.energy[:] = (link.energy + (power(z) - power(link.history[place])).sum(0)).clip(0)
    link.history[place] = z
    link.tracked_history[place, :, : link.tracked_count] = z[:, _tracked(link)[0]]


def _tracked(link: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = link.tracked_count
    return link.tracked[:count], link.gain[:count], link.classes[:count]


def _quarter_octaves(gain: np.ndarray | float) -> np.ndarray:
    """Returns roughly 4 log2, from the bits of a float."""
    return np.asarray(gain, np.float32).view(np.int32) >> 21


def calibrated(link: Structure, coefficients: np.ndarray) -> np.ndarray:
    """Returns [T, P, coefficient], with the samples' gains undone."""
    places = link.places[: link.count]
    return link.history[places][..., coefficients] * np.exp(link.log_gain[places, :, None])


def classify(link: Structure, least_gain: float) -> int:
    """Picks the coefficients to track and their classes, and returns their count.

    A class is group * GRADES + grade. Power decides the tier and the grade, and the rank of its
    mean Doppler shift within the tier decides the group. Whoever changes `history` in another way
    than by `store_sample` first sets `tracked_count` to zero, or changes `tracked_history` alike.
    """
    measured = link.energy / (link.noise * link.count * link.ports) - 1
    gain, total = measured.clip(0.1), max(measured.sum(), 0.003 * measured.size)
    # Noise lifts some coefficients by chance, so all are scaled to the link's whole energy. And
    # one or two samples cannot show that any direction is empty.
    unseen = 0.2 * total / gain.size / link.count**3 if link.count < 3 else 0
    gain = gain * min(1, total / gain.sum()) + unseen
    steps = _quarter_octaves(gain)
    top = int(steps.max())
    bottom = min(top, int(_quarter_octaves(least_gain)))
    while bottom < top and (steps >= bottom).sum() > link.tracked.size:
        bottom += 1
    tracked = np.flatnonzero(steps >= bottom)[: link.tracked.size]
    levels = len(TIER_GROUPS) * GRADES
    span = max(top - int(_quarter_octaves(2.0)), 4) + 1
    tier, grade = np.divmod(((top - steps[tracked]) * levels // span).clip(0, levels - 1), GRADES)
    x = calibrated(link, tracked)
    shift = _angle_bins((x[1:] * x[:-1].conj()).sum((0, 1)))
    group = np.zeros(len(tracked), int)
    for number, groups in enumerate(TIER_GROUPS):
        members = np.bincount(shift[tier == number], minlength=BINS)
        rank = (2 * members.cumsum() - members) * groups // (2 * members.sum() + 1)
        group[tier == number] = sum(TIER_GROUPS[:number]) + rank[shift[tier == number]]
    link.tracked[: len(tracked)] = tracked
    link.tracked_history[..., : len(tracked)] = link.history[..., tracked]
    link.gain[: len(tracked)] = gain[tracked]
    link.classes[: len(tracked)] = group * GRADES + grade
    gain[tracked] = 0
    link.untracked_gain[:] = gain.reshape(link.antennas, -1).sum(1)
    return len(tracked)


def _angle_bins(z: np.ndarray) -> np.ndarray:
    """Returns a bin from 0 to BINS - 1, rising with the angle. It needs no arc tangent."""
    quadrants = 1 - z.real / (abs(z.real) + abs(z.imag) + 1e-30)
    angle = np.where(z.imag < 0, -quadrants, quadrants)
    return ((angle + 2) * (BINS / 4)).astype(int).clip(0, BINS - 1)


def waves(link: Structure) -> np.ndarray:
    """Returns a [T, BINS], with the newest sample at time zero."""
    times = link.times[: link.count]
    return np.exp(2j * np.pi * np.outer((times - times[-1]) / link.period, DOPPLER))


def _sample_covariances(link: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the sums of z z^H [P, GROUPS, T, T] over each group's snapshots, their count, and
    their g.

    The witnesses are weighted to one power, so that the strongest do not speak for all.
    """
    tracked, gain, classes = _tracked(link)
    sums = np.zeros((link.ports, GROUPS, link.count, link.count), complex)
    counts, gains = np.zeros(GROUPS), np.ones(GROUPS)
    for group in np.unique(classes // GRADES):
        witnesses = np.flatnonzero(classes // GRADES == group)[: SNAPSHOTS // link.ports]
        z = calibrated(link, tracked[witnesses]).swapaxes(0, 1)
        weight = 1 / (gain[witnesses].astype(float) + 1)
        weight /= weight.mean()
        sums[:, group] = (z * weight) @ z.conj().mT / link.noise
        counts[group], gains[group] = len(witnesses) * link.ports, (weight * gain[witnesses]).mean()
    return sums, counts, gains


def normalised(log_spectrum: Tensor) -> Tensor:
    """Returns spectra of sum one."""
    xp = namespace(log_spectrum)
    spectrum = xp.exp(log_spectrum - xp.amax(log_spectrum, -1)[..., None])
    return spectrum / spectrum.sum(-1)[..., None]


def fit_spectra(link: Structure, rounds: int, forgetting: float, shrinkage: float) -> float:
    """Improves the spectra, and the samples' gains unless the link is coherent.

    With the sample covariance C of a group's witnesses, the likelihood is stationary in S[f] where

        ratio[f] = a_f^H K^-1 C K^-1 a_f / (a_f^H K^-1 a_f)

    is one, and each round multiplies S by that. A group leans on the others as if they were
    `shrinkage` more witnesses. Unknown phases could make any channel look slow, so the spectra
    first give up the share `forgetting`, in logs, to a slow prior.

    Returns what the last step in the gains is worth, in nats a coefficient and sample.
    """
    a, prior, places = waves(link), link.slow_prior, link.places[: link.count]
    spectrum = normalised((1 - forgetting) * link.log_spectrum + forgetting * np.log(prior))
    log_spectrum = np.log(spectrum + 1e-5 * (prior + 0.01 / BINS), dtype=float)

    def response(matrix: np.ndarray) -> np.ndarray:
        return (a.conj() * (matrix @ a)).sum(1).real

    for _ in range(rounds):
        by_port, counts, gains = _sample_covariances(link)
        sample = by_port.sum(0) / counts.clip(1)[:, None, None]
        signal = (a * np.exp(log_spectrum)[:, None]) @ a.conj().T
        inverse = np.linalg.inv(gains[:, None, None] * signal + np.eye(link.count))
        log_ratio = np.log(
            (response(inverse @ sample @ inverse) / response(inverse)).clip(1e-2, 1e2)
        )
        votes = log_spectrum + OVER_RELAXATION * log_ratio
        pooled = counts[:, None] * votes + shrinkage * (counts @ votes) / counts.sum()
        log_spectrum = (pooled / (counts + shrinkage)[:, None]).clip(-50, 5)
        trusted = INDEPENDENT_WITNESSES / (counts / link.ports).clip(INDEPENDENT_WITNESSES)
        worth = 0.0
        for port, sums in enumerate(by_port):
            form = (inverse * sums.conj() * trusted[:, None, None]).sum(0)
            step, promised = _calibration_step(form, link.log_gain[places, port])
            worth += promised
            if not link.coherent:
                stepped = link.log_gain[places, port] - step
                # The mean level is what the radio says.
                link.log_gain[places, port] = stepped - stepped.real.mean()
    link.log_spectrum[:] = np.log(normalised(log_spectrum) + 1e-20)
    bartlett = response(sample) / (link.count * (gains[:, None] + 1))
    link.periodograms[:] = np.stack([np.log(bartlett.clip(1e-8)), log_ratio], 1)
    return worth / (counts @ trusted * link.count)


def _calibration_step(form: np.ndarray, log_gain: np.ndarray) -> tuple[np.ndarray, float]:
    """Returns a Gauss-Newton step on x^H form x in log x, at x = 1, and its gain in nats."""
    slope, unit = form.sum(1), np.eye(len(form))
    usual = slope.real.mean()
    apart = np.subtract.outer(range(len(form)), range(len(form)))
    prior = GAIN_PRECISION * unit + DRIFT_PRECISION * np.exp(-((apart / DRIFT_SAMPLES) ** 2))
    amplitudes = form.real + prior + usual * unit
    hessian = np.block([[amplitudes, -form.imag], [form.imag, form.real + unit]])
    gradient = np.append(slope.real - usual + prior @ log_gain.real, slope.imag)
    step = np.linalg.solve(hessian, gradient)
    limited = step * 0.5 / max(0.5, abs(step).max())
    return limited[: len(form)] + 1j * limited[len(form) :], float(step @ gradient)


def _real_like(array: np.ndarray, model: Tensor) -> Tensor:
    return like(array.astype(np.float32 if model.itemsize == 4 else float), model)


def wiener_filter(
    a: Tensor, log_spectrum: Tensor, correction: Tensor, odds: Tensor, gain: Tensor, lags: Tensor
) -> tuple[Tensor, Tensor]:
    """Taps [..., class, T, lag] and the share of the power that they miss, [..., class, lag].

    `a` is [..., T, BINS], `odds` [...], `gain` [..., GROUPS, GRADES] and `lags` [..., lag]. It runs
    on torch tensors too, which is how the predictor is trained.

    Samples cannot tell f from f - 1 or f + 1, but the channel between them can. So bin f has the
    shares w of those aliases, and its wave at `lag` is exp(j 2 pi f lag) times

        1 + w_below (exp(-j 2 pi lag) - 1) + w_above (exp(j 2 pi lag) - 1).

    The `correction` adds to log S, and to the log odds of either alias. The strongest group sets
    the phase reference, so its aliases start out unlikely.
    """
    xp, count = namespace(a), a.shape[-2]
    spectrum = normalised(log_spectrum + correction[..., 0, :])
    usual = odds[..., None] * _real_like(np.where(np.arange(GROUPS), 1, 0.01), odds)
    shares = usual[..., None, None] * xp.exp(correction[..., 1:, :])
    shares = shares / (1 + shares.sum(-2)[..., None, :])
    turn = xp.exp(2j * np.pi * lags)[..., None, None, :]
    below, above = shares[..., 0, :, None], shares[..., 1, :, None]
    wave = xp.exp(2j * np.pi * _real_like(DOPPLER, lags)[:, None] * lags[..., None, :])[
        ..., None, :, :
    ]
    wave = wave * (1 + below * (turn.conj() - 1) + above * (turn - 1))
    weighted = a[..., None, :, :] * spectrum[..., None, :]
    signal = (weighted @ a.conj().mT[..., None, :, :])[..., None, :, :]
    cross = (weighted @ wave.conj())[..., None, :, :] + 0 * gain[..., None, None]
    taps = xp.linalg.solve(signal + identity(count, gain) / gain[..., None, None], cross)
    unknown = (1 - (cross.conj() * taps).sum(-2).real).clip(0, 1)
    classes = (*gain.shape[:-2], GROUPS * GRADES)
    return taps.conj().reshape(*classes, count, -1), unknown.reshape(*classes, -1)


def class_sums(link: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Returns, each as [GROUPS, GRADES], the count of a class's coefficients, and the sum of their
    g.
    """
    _, gain, classes = _tracked(link)
    members = np.bincount(classes, None, GROUPS * GRADES)
    sums = np.bincount(classes, gain, GROUPS * GRADES)
    return members.reshape(GROUPS, GRADES), sums.reshape(GROUPS, GRADES)


def class_gains(link: Structure) -> np.ndarray:
    """Returns, as [GROUPS, GRADES], the mean g of each class, and 1 for an empty one."""
    members, sums = class_sums(link)
    return np.where(members, sums / members.clip(1), 1)


def design_filters(link: Structure, out: Structure) -> None:
    """Designs the filters of a `Prediction` at its `count` `lags` after the newest sample.

    taps [class, DEPTH, MOST_TIMES]; unknown [lag, class], the share that the model expects to miss.
    """
    taps, unknown = wiener_filter(
        waves(link),
        link.log_spectrum.astype(float),
        link.correction.astype(float),
        np.array(link.alias_odds),
        class_gains(link),
        out.lags[: out.count],
    )
    out.taps[:, : link.count, : out.count], out.unknown[: out.count] = taps, unknown.T


def apply_filters(link: Structure, out: Structure) -> None:
    """Fills the rest of a `Prediction`. Its error is raised by `excess` [lag].

    coefficients [lag, P, tracked]; known and error [lag, M], the power of an entry by direction;
    totals [lag, 2], their sums.
    """
    (tracked, gain, classes), lags = _tracked(link), slice(out.count)
    z = np.einsum("itl,tpi->lpi", out.taps[classes, : link.count, lags], calibrated(link, tracked))
    measured_nmse = gain * (out.unknown[lags, classes] * out.excess[lags, None]).clip(0, 1)
    by_direction = (tracked[:, None] // link.subbands == np.arange(link.antennas)) / link.subbands
    out.coefficients[lags, :, : len(tracked)] = z
    out.known[lags] = power(z).mean(1) @ by_direction
    out.error[lags] = (
        measured_nmse @ by_direction + link.untracked_gain / link.subbands
    ) * link.noise
    out.totals[lags] = np.stack([out.known[lags].sum(1), out.error[lags].sum(1)], 1)


class Writing(NamedTuple):
    """A link's prediction `row` times `amplitude`, and its place among a user's channels."""

    link: Structure
    prediction: Structure
    row: int
    user: int
    first_port: int
    first_subband: int
    amplitude: float
    weight: float  # of its covariance


def write_channels(writings: list[Writing], out: Structure) -> None:
    """Puts them in `ChannelArrays`, which `Channels` describes.

    A user with a row in `h` has its estimate there, and its error in the covariance. Any other has
    both in the covariance.
    """
    for link, prediction, row, user, first_port, first_subband, amplitude, weight in writings:
        basis, variance = directions(link), prediction.error[row]
        if user < out.users:
            part = out.h[user, first_port:, :, first_subband:][: link.ports, :, : link.subbands]
            part[:] = basis.conj().T @ _predicted(link, prediction, row) @ link.fourier * amplitude
        else:
            variance = variance + prediction.known[row]
        if weight:
            added = (basis.T * variance) @ basis.conj() * (weight * amplitude**2)
            out.covariance[user] += added.real + added.imag
