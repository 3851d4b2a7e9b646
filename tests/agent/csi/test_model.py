"""The tracker's equations against the textbook, and its kernels against the equations."""

import contextlib

import numpy as np
import pytest
from helpers import as_sounded, gaussian, ray_channels
from numpy.testing import assert_allclose

from ddcbf_agent.csi.tracking import compiled, model
from ddcbf_agent.csi.tracking.link import Link, Part, Sample
from ddcbf_agent.csi.tracking.model import BINS, DOPPLER, GRADES, GROUPS
from ddcbf_agent.csi.tracking.steps import Predicting, Rotating, Storing
from ddcbf_agent.native.library import Structure
from ddcbf_agent.native.threads import Threads
from ddcbf_agent.precoders.costs import hermitian


def twin(structure, name):
    fields = {key: value for key, value in vars(structure).items() if key != "pointer"}
    return Structure(
        name, **{k: v.copy() if type(v) is np.ndarray else v for k, v in fields.items()}
    )


def assert_close(one, other, tolerance):
    for name, values in vars(one).items():
        if type(values) is np.ndarray and values.size:
            size = tolerance * abs(values).max()
            assert_allclose(getattr(other, name), values, atol=size, rtol=0, err_msg=name)


def assert_same_but_for_phases(one, other):
    """Of the eigenvectors. Those that hold no energy are free."""
    bases = [model.directions(link) for link in (one, other)]
    assert_allclose(bases[1] @ bases[1].conj().T, np.eye(one.antennas), atol=1e-5)
    wanted, found = (
        basis.conj().T @ link.history.reshape(-1, one.antennas, one.subbands)
        for basis, link in zip(bases, (one, other))
    )
    assert_allclose(found, wanted, atol=1e-4 * abs(wanted).max())
    assert_allclose(other.energy**0.5, one.energy**0.5, atol=1e-3 * one.energy.max() ** 0.5)


def both_ways(step):
    """Takes a step by the kernel, and checks it against the definition on a copy."""
    plain = twin(step.link, "LinkState")
    rest = [twin(x, "Prediction") if isinstance(x, Structure) else x for x in step[1:]]
    (found,) = compiled.TAKERS[type(step)]([step], Threads())
    if isinstance(step, Predicting):
        if step.design:
            model.design_filters(plain, rest[0])
        model.apply_filters(plain, rest[0])
        assert_close(rest[0], step.out, 5e-3)
    elif isinstance(step, Storing):
        wanted = model.store_sample(plain, *rest)
        if plain.count:
            assert_allclose(found, wanted, rtol=5e-3, atol=2e-3)
    elif isinstance(step, Rotating):
        model.refit_basis(plain)
        assert_same_but_for_phases(plain, step.link)
        return found
    else:
        plain.set(tracked_count=model.classify(plain, step.least_gain))
        assert (plain.classes != step.link.classes).mean() < 0.03
        plain.classes[:] = step.link.classes  # a coefficient on a boundary may fall either way
        worth = model.fit_spectra(plain, *rest[1:]) if step.rounds else 0
        assert_allclose(found, (plain.tracked_count, worth), rtol=5e-3, atol=2e-3)
    assert_close(plain, step.link, 5e-3)
    return found


def checked(task):
    """Returns the kinds of its steps."""
    kinds, result = set(), None
    with contextlib.suppress(StopIteration):
        while True:
            result = both_ways(step := task.send(result))
            kinds.add(type(step))
    return kinds


@pytest.mark.parametrize(
    ("ports", "antennas", "subbands", "doppler"),
    [
        (1, 1, 1, 0.1),
        (1, 16, 1, 0.1),
        (2, 12, 9, 0.2),
        (5, 7, 2, 0),
        (1, 37, 3, 0.1),
        (2, 90, 12, 0.1),
        (2, 8, 41, 0.1),
    ],
    ids=["least", "narrow", "usual", "ports", "prime", "large", "wide"],
)
@pytest.mark.parametrize("coherent", [False, True])
def test_the_kernels_take_the_defined_steps(ports, antennas, subbands, doppler, coherent):
    h = ray_channels(antennas, 40, 1, ports, subbands, antennas, doppler / 3)[:, 0]
    sent = h + 0.1 * gaussian(0, *h.shape) if coherent else as_sounded(h, 1, 20)
    kinds, link, rng = set(), Link(9), np.random.default_rng(0)
    for time in [0, 3, 6, 9, 13, 15, 18, 24, 21, 27, 30, 33]:
        sample = Sample(time, sent[time].astype("F"), 2.0, 4.0, 0.04)
        if not time:
            checked(link.starting(sample))
            continue
        kinds |= checked(link.adding(sample)) | checked(link.refitting())
        link.correct(rng.normal(size=(GROUPS, 3, BINS)))
        link.state.set(usual_miss=0.02 if time > 25 else 1.0)
        arrays = {"h": np.zeros((1, ports + 1, antennas, subbands + 2), "F")}
        arrays["covariance"] = np.zeros((2, antennas, antennas), "f")
        out = Structure("ChannelArrays", users=1, ports=ports + 1, subbands=subbands + 2, **arrays)
        checked(link.predicting(time + 1, 1))
        forecast, part = link.at(time + 1), Part(1, ports, 1, subbands)
        writings = [
            link.writing(forecast, user, not user, part, 3.0, 0.25) for user in (0, 0, 1, 1)
        ]
        model.write_channels(writings, plain := twin(out, "ChannelArrays"))
        compiled.write_channels(writings, out, Threads())
        assert_close(plain, out, 5e-3)
    assert set(compiled.TAKERS) - kinds == ({Rotating} if antennas == 37 else set())
    assert not out.h[0, 0].any() and not out.h[..., [0, -1]].any() and out.h[0, 1:, :, 1:-1].all()
    error, whole = hermitian(out.covariance).trace(0, 1, 2).real / (0.5 * antennas)
    assert whole - error == pytest.approx((abs(out.h[0, 1:, :, 1:-1]) ** 2).mean(), rel=1e-3)


def test_the_basis_is_found_along_the_longest_axis_that_is_rotated():
    antennas = 2 * 31  # it has no squarer factors
    values = ray_channels(0, 1, 1, 2, 20, antennas)[0, 0] + 0.01 * gaussian(0, 2, antennas, 20)
    assert Rotating in checked(Link().starting(Sample(0, values.astype("F"), 1.0, 1.0, 1e-4)))


@pytest.mark.parametrize("gain", [0.3, 50.0])
def test_the_filter_is_the_textbook_wiener_solution_over_three_aliases(gain):
    rng, times, lags = np.random.default_rng(0), np.arange(-4.0, 1), np.array([0.3, 1.0, 1.5])
    log_spectrum, correction = rng.normal(size=(GROUPS, BINS)), rng.normal(size=(GROUPS, 3, BINS))
    a = np.exp(2j * np.pi * np.outer(times, DOPPLER))
    gains = np.full((GROUPS, GRADES), gain)
    taps, unknown = model.wiener_filter(a, log_spectrum, correction, np.array(0.4), gains, lags)

    odds = np.array([0.4 * np.exp(correction[1, 1]), np.ones(BINS), 0.4 * np.exp(correction[1, 2])])
    spectrum = (np.exp(log_spectrum[1] + correction[1, 0]) * odds / odds.sum(0)).ravel()
    doppler = np.concatenate([DOPPLER - 1, DOPPLER, DOPPLER + 1])

    def correlation(apart):
        return np.exp(2j * np.pi * apart[..., None] * doppler) @ spectrum / spectrum.sum()

    cross = correlation(lags[:, None] - times)
    wanted = cross @ np.linalg.inv(correlation(times[:, None] - times) + np.eye(5) / gain)
    assert_allclose(taps[GRADES].T, wanted, atol=1e-9)
    assert_allclose(unknown[GRADES], 1 - (wanted * cross.conj()).sum(1).real, atol=1e-9)


@pytest.mark.parametrize("subbands", [2, 7, 68])
@pytest.mark.parametrize("turns", [-0.21, 0.0, 0.013])
def test_a_timing_offset_is_found_whatever_the_ports_phases(subbands, turns):
    overlap = np.outer([1, -1j], np.exp(2j * np.pi * turns * np.arange(subbands)))
    assert model.timing_offset(overlap, False) == pytest.approx(turns, abs=1e-3 / subbands)
