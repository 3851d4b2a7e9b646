"""Each piece of the tracker's C beside its definition in numpy, on odd sizes too."""

import ctypes
from pathlib import Path

import numpy as np
import pytest
from compilers import ZIG, build
from ddcbf_agent.beams.native import VARIANTS
from helpers import gaussian
from numpy.testing import assert_allclose

from ddcbf_agent.tracking.link import DEPTH, fourier_tables, squarest_factors

CPUS = {"portable": "baseline", "avx2": "baseline+avx2+fma", "avx512": "x86_64_v4"}
DOPPLER = np.arange(96) / 96 - 0.5


@pytest.fixture(scope="module", params=VARIANTS)
def call(request, tmp_path_factory):
    out, source = tmp_path_factory.mktemp("probe") / "probe.so", Path(__file__).with_name("probe.c")
    build(ZIG, out, "-O1", "-shared", "-fPIC", f"-mcpu={CPUS[request.param]}", source)
    library = ctypes.CDLL(str(out))

    def call(name, *arguments):
        words = [a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments]
        return library[name](*map(ctypes.c_int64, words))

    return call


@pytest.mark.parametrize(
    ("kind", "dtype", "error"), [("single", "F", 1e-4), ("double", "D", 1e-12)]
)
def test_the_solves(call, kind, dtype, error):
    for n, count, columns in [(1, 1, 1), (3, 7, 5), (7, 0, 2), (17, 9, 23), (64, 37, 41)]:
        g, x = gaussian(n, count, n).astype(dtype), gaussian(0, n, columns).astype(dtype)
        wanted = np.linalg.solve(g.conj().T @ g + np.eye(n), x)
        assert call(f"solve_{kind}", np.eye(n, dtype=dtype), n, g, count, x, columns)
        assert_allclose(x, wanted, atol=error)
    assert not call(f"solve_{kind}", -np.eye(n, dtype=dtype), n, g, 0, x, columns)


def test_inner_products_and_eigenvectors(call):
    for n in (1, 2, 3, 5, 12, 21):
        pair, out = gaussian(n, 2, n), np.zeros(2, complex)
        call("dots", pair.astype("F"), pair, n, out)
        assert_allclose(out, np.vdot(*pair), atol=1e-5)
        a = gaussian(n, n, n) + gaussian(n, n, n).conj().T
        diagonal, vectors = a.copy(), np.zeros((n, n), complex)
        call("eigen", diagonal, vectors, n)
        assert_allclose(vectors.T @ diagonal @ vectors.conj(), a, atol=1e-10)
        assert_allclose(np.sort(diagonal.diagonal().real), np.linalg.eigvalsh(a), atol=1e-10)


@pytest.mark.parametrize(("back", "wanted"), [(0, np.fft.fft), (1, np.fft.ifft)])
def test_the_fourier_transform(call, back, wanted):
    for points, antennas in [(1, 3), (2, 1), (17, 7), (45, 13), (68, 64)]:
        x = gaussian(points, points, antennas)
        ours = x.astype("F")
        call("fourier", ctypes.addressof(fourier_tables(points)[0]), back, ours, antennas)
        assert_allclose(ours, wanted(x, axis=0, norm="ortho"), atol=1e-5)


@pytest.mark.parametrize("antennas", [1, 7, 15, 32, 64])
def test_the_basis_diagonalises_both_axes_and_gives_the_covariance(call, antennas):
    (slow, fast), variance = squarest_factors(antennas), np.arange(1, antennas + 1, dtype="f")
    left, right = (np.array([np.eye(n)] * 2, "F") for n in (slow, fast))
    before = gaussian(0, 3, slow, fast, 5)
    z, y = before.astype("F"), before[0, ..., 0].astype("F")
    covariance = np.zeros((antennas, antennas), "F")
    call("basis", slow, fast, left, right, z, 3, 5, y, variance, covariance)
    assert_allclose(z, np.einsum("ia,bact,cj->bijt", left[0], before, right[0]), atol=1e-4)
    assert_allclose(y, z[0, ..., 0], atol=1e-4)
    for axis in (1, 2):
        rows = np.moveaxis(z, axis, 0).reshape(z.shape[axis], -1)
        scatter = rows @ rows.conj().T
        assert abs(np.triu(scatter, 1)).max() < 2e-3 * abs(scatter).max()
    rows = np.kron(left[1].T, right[1]) * variance[:, None] ** 0.5
    assert_allclose(covariance, rows.conj().T @ rows, atol=1e-5 * variance.sum())


def test_the_timing_offset_is_the_peak_of_the_match(call):
    for subbands, turns in [(2, 0.1), (5, -0.21), (17, 0.003), (68, -0.04)]:
        overlap, found = np.exp(2j * np.pi * turns * np.arange(subbands) + 1j), np.zeros(1)
        call("offset", overlap.astype("F"), subbands, found)
        assert found[0] == pytest.approx(turns, abs=1e-3 / subbands)


def waves(lags):
    return np.exp(2j * np.pi * lags[..., None] * DOPPLER)


@pytest.mark.parametrize("gain", [0.3, 50.0])
def test_the_filter_is_the_textbook_wiener_solution(call, gain):
    spectrum, times = np.random.default_rng(0).random(96) ** 8, np.array([0, 3, 7, 11, 14])
    spectrum /= spectrum.sum()
    cross = waves((times[:, None] - [17, 20]) / 4) @ spectrum
    wanted = np.linalg.solve(
        waves((times[:, None] - times) / 4) @ spectrum + np.eye(5) / gain, cross
    )
    taps, explained = cross.copy(), np.zeros((2, 2), complex)
    call("wiener", times, 5, 4, spectrum, np.array([gain]), taps, explained)
    assert_allclose(taps, wanted, atol=1e-10)
    assert_allclose(explained, cross.conj().T @ wanted, atol=1e-10)


@pytest.mark.parametrize("n", [2, 7, DEPTH])
def test_a_round_of_the_fit(call, n):
    times, identity = np.cumsum(([4, 3, 5] * 7)[:n]), np.eye(n)
    witnesses, gain = np.array([3.0, 9, 24]), np.array([100.0, 20, 3])
    z = gaussian(n, 3, n, 9).cumsum(1) * (gain * witnesses / 9 / n)[:, None, None] ** 0.5
    scatter, stored = z @ z.conj().mT, np.zeros((3, DEPTH**2), complex)
    stored[:, : n * n] = scatter.reshape(3, -1)
    spectra, log_gain = np.zeros((3, 96)), np.zeros(n, complex)
    call("course", times, n, 4, witnesses, gain, stored, spectra, log_gain)

    slow, wave = 1 / (1 + (DOPPLER / 0.2) ** 8) / 39.4, waves(times / 4)
    start = slow / slow.sum() + 1e-5 * (slow + 0.01 / 96)
    inverse = np.linalg.inv((wave * start) @ wave.conj().T * gain[:, None, None] + identity)
    found, expected = (
        ((matrix @ wave) * wave.conj()).sum(1).real
        for matrix in (inverse @ scatter @ inverse, inverse)
    )
    counts = witnesses[:, None]
    votes = np.log(start * (found / expected / counts).clip(1e-2, 1e2) ** 1.25) * counts
    wanted = np.exp((votes + 4 * votes.sum(0) / counts.sum()) / (counts + 4))
    assert_allclose(spectra, wanted / wanted.sum(1, keepdims=True), rtol=1e-4)

    form = (inverse * scatter.conj()).sum(0)
    slope, usual = form.sum(1), form.sum().real / n
    amplitudes = form.real + (0.5 / 0.115**2 + usual) * identity
    hessian = np.block([[amplitudes, -form.imag], [form.imag, form.real + identity]])
    step = -np.linalg.solve(hessian, np.append(slope.real - usual, slope.imag))
    step /= max(1, 2 * abs(step).max())
    assert_allclose(log_gain, step[:n] - step[:n].mean() + 1j * step[n:], atol=1e-8)
