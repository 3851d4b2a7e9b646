"""A link's course in time: its Doppler spectrum, each sample's unknown gain, and a Wiener filter.

A link's coefficients are taken as independent Gaussian processes. Those of like power, a *tier*,
share a spectrum: a direct path is a line, and the weaker echoes beneath it are broad. Each sample
multiplies them all by its own complex gain. Spectra and gains are found by maximum likelihood.

Axes: L links, G tiers, T samples, F Doppler bins. Times are in units of the usual gap between
samples, and values in units of the samples' noise.
"""

from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.algebra import power

BINS = 96
GAIN_PRECISION = 0.5 / 0.115**2  # of the log of a sample's amplitude, which is good to 1 dB

_DOPPLER = np.fft.fftfreq(BINS)
_ROUNDS = 3
_FORGETTING, _RAW_FORGETTING = 0.4, 0.15  # of the earlier spectrum, with and without calibration
TIERS = 3
_WITNESSES = 24  # coefficients that speak for a tier
_LOWEST_WITNESS = 2.0  # over the noise
_KINSHIP = 4.0  # how many coefficients the other tiers count for in a tier's spectrum

# Unknown phases could turn any fast channel into a slow one, so the search starts from slow ones.
SLOW_SPECTRUM = 1 / (1 + (_DOPPLER / 0.2) ** 8)
SLOW_SPECTRUM /= SLOW_SPECTRUM.sum()
_FLOOR = 1e-5 * (SLOW_SPECTRUM + 0.01 / BINS)


def waves(times: np.ndarray) -> np.ndarray:
    """[..., F] for times [...]."""
    distinct, place = np.unique(times, return_inverse=True)
    return np.exp(2j * np.pi * np.outer(distinct, _DOPPLER))[place]


@dataclass(frozen=True)
class Evidence:
    """All that the fit needs of the samples."""

    scatter: np.ndarray  # [L, G, T, T]
    gain: np.ndarray  # [L, G]
    counts: np.ndarray  # [L, G]
    floors: np.ndarray  # [L, G]: the least gain in each tier, descending

    @classmethod
    def of(cls, z: np.ndarray, energy: np.ndarray) -> "Evidence":
        """From samples `z` [L, T, coefficient] and their mean `energy` [L, coefficient]."""
        order = np.argsort(-energy)
        own = np.maximum(np.take_along_axis(energy, order, 1) - 1, 0.05)
        step = np.maximum((own[:, :1] / _LOWEST_WITNESS) ** (1 / TIERS), 1.5)
        floors = own[:, :1] / step ** np.arange(1, TIERS + 1)
        ends = (own[:, None] > floors[..., None]).sum(2)
        ranks = np.pad(ends[:, :-1], [(0, 0), (1, 0)])[..., None] + np.arange(_WITNESSES)
        present, ranks = (
            ranks < ends[..., None],
            ranks.clip(0, own.shape[1] - 1).reshape(len(z), -1),
        )
        own, counts = np.take_along_axis(own, ranks, 1).reshape(present.shape), present.sum(2)
        gain = np.exp((np.log(own) * present).sum(2) / np.maximum(counts, 1))
        part = np.take_along_axis(z, np.take_along_axis(order, ranks, 1)[:, None], 2)
        part = part.reshape(*z.shape[:2], TIERS, -1).swapaxes(1, 2)
        part = part * (present * np.sqrt((gain[..., None] + 1) / (own + 1)))[:, :, None]
        return cls(part @ part.conj().mT, gain, counts, floors)

    def part(self, links: list[int]) -> "Evidence":
        return Evidence(*(values[links] for values in vars(self).values()))


@dataclass
class Course:
    spectrum: np.ndarray  # [L, G, F], of sum one
    log_gain: np.ndarray  # [L, T], complex: a sample times its exponential is calibrated
    misfit: np.ndarray  # [L]: the negative log-likelihood of one coefficient of one sample


def fit_course(
    evidence: Evidence, times: np.ndarray, spectrum: np.ndarray, log_gain: np.ndarray | None
) -> Course:
    """Goes on from an earlier spectrum and gains. With no `log_gain`, samples count as they are."""
    wave, identity = waves(times)[:, None], np.eye(times.shape[1])
    gain, counts = evidence.gain[..., None, None], evidence.counts[..., None]
    forgetting = _RAW_FORGETTING if log_gain is None else _FORGETTING
    spectrum = spectrum ** (1 - forgetting) * SLOW_SPECTRUM**forgetting
    spectrum = spectrum / spectrum.sum(-1, keepdims=True) + _FLOOR
    logs = np.zeros(times.shape, complex) if log_gain is None else log_gain
    for _ in range(_ROUNDS):
        covariance = (wave * spectrum[:, :, None]) @ wave.conj().mT * gain + identity
        inverse, factor = np.linalg.inv(covariance), np.exp(logs)[:, None]
        scatter = evidence.scatter * factor[..., None] * factor.conj()[..., None, :]
        form = (inverse * scatter.conj()).sum(1)
        if log_gain is not None:
            logs = logs + _calibration_step(form, logs.real)
        found, expected = (
            ((matrix @ wave) * wave.conj()).sum(2).real
            for matrix in (inverse @ scatter @ inverse, inverse)
        )
        ratio = np.clip(found / (expected * np.maximum(counts, 1)), 1e-2, 1e2)
        # A tier with few witnesses leans on the others.
        votes = (np.log(spectrum) + 1.3 * np.log(ratio)) * counts
        shared = votes.sum(1, keepdims=True) / counts.sum(1, keepdims=True)
        spectrum = np.exp((votes + _KINSHIP * shared) / (counts + _KINSHIP))
    logdet = (np.linalg.slogdet(covariance).logabsdet * evidence.counts).sum(1)
    misfit = (form.sum((1, 2)).real + logdet) / (evidence.counts.sum(1) * times.shape[1])
    return Course(spectrum / spectrum.sum(-1, keepdims=True), logs, misfit)


def _calibration_step(form: np.ndarray, log_amplitude: np.ndarray) -> np.ndarray:
    """A Gauss-Newton step [L, T] on x^H form x, in the logs of x, at x = 1."""
    samples, slope = form.shape[1], form.sum(2)
    usual, identity = slope.real.mean(1, keepdims=True), np.eye(samples)
    amplitudes = form.real + (GAIN_PRECISION + usual[..., None]) * identity
    hessian = np.block([[amplitudes, -form.imag], [form.imag, form.real + identity]])
    gradient = np.hstack([slope.real - usual + GAIN_PRECISION * log_amplitude, slope.imag])
    step = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
    step /= np.maximum(1, 2 * abs(step).max(1, keepdims=True))
    # The samples' mean level is what the radio says.
    amplitude = step[:, :samples] - (step[:, :samples] + log_amplitude).mean(1, keepdims=True)
    return amplitude + 1j * step[:, samples:]


def modes(spectrum: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues [L, G, T] and eigenvectors [L, G, T, T] of the samples' covariance."""
    wave = waves(times)[:, None]
    values, vectors = np.linalg.eigh((wave * spectrum[:, :, None]) @ wave.conj().mT)
    return np.maximum(values, 0), vectors


def wiener_filter(
    values: np.ndarray, vectors: np.ndarray, correlation: np.ndarray, gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Taps [..., T, gain] for a coefficient of each of `gains`, and the share left unknown.

    `correlation` [..., T] is that of each sample with the wanted value.
    """
    cross = vectors.conj().mT @ correlation[..., None]
    weight = gains / (1 + values[..., None] * gains)
    unknown = np.maximum(1 - (power(cross).mT @ weight)[..., 0, :], 0)
    return (vectors @ (cross * weight)).conj(), unknown
