"""Independent Rayleigh fading, against its closed forms."""

import numpy as np
import pytest
from helpers import cli, evaluate
from scipy import special, stats

from ddcbf_agent import UserError
from ddcbf_datasets import Dataset


def recorded(path, options):
    """Returns [drop, slot, bs, user, antenna] at unit power and noise."""
    cli("sim", "record", path, "--model", "rayleigh", "--workers", 1, *options.split())
    with Dataset(path) as dataset:
        return np.array([drop.channels()[:, 0] for drop in dataset]) * dataset.scale


def test_entries_are_independent_and_have_their_gains_and_clarke_s_correlation(tmp_path):
    size = "--cells 2 --users 1 --antennas 32 --drops 60 --slots 3 --snr-db 10 --cross-db -6"
    h = recorded(tmp_path / "a.h5", size)
    own, cross = h[:, :, [0, 1], [0, 1]], h[:, :, [0, 1], [1, 0]]
    assert stats.kstest(abs(own[:, 0].ravel()) ** 2, "expon", (0, 10)).pvalue > 0.01
    assert np.mean(abs(cross) ** 2) == pytest.approx(10**0.4, rel=0.06)
    assert abs(np.mean(own[..., 1:] * own[..., :-1].conj())) < 0.4
    doppler_hz = 3 / 3.6 * 2.6e9 / 3e8
    later = np.mean(own[:, 2] * own[:, 0].conj()).real / 10
    assert later == pytest.approx(special.j0(2 * np.pi * doppler_hz * 0.04), abs=0.04)


def test_one_link_of_one_antenna_has_its_ergodic_capacity(tmp_path):
    size = "--cells 1 --users 1 --antennas 1 --drops 2 --slots 1 --subbands 512 --snr-db 10"
    recorded(tmp_path / "a.h5", size)
    rate = evaluate(tmp_path / "a.h5", "--method", "mrt")["mrt"]["sum_rate"]
    assert rate == pytest.approx(np.exp(0.1) * special.exp1(0.1) / np.log(2), rel=0.04)


def test_the_snr_of_3gpp_channels_can_be_set_too(tmp_path):
    size = "--cells 3 --antennas 4 --drops 12 --slots 1 --snr-db 5 --workers 1"
    cli("sim", "record", tmp_path / "a.h5", *size.split())
    with Dataset(tmp_path / "a.h5") as dataset:
        own = [drop.channels()[0, 0, np.arange(12) // 4, range(12)] for drop in dataset]
        snr = np.median((abs(np.array(own) * dataset.scale) ** 2).mean(-1))
    assert 10 * np.log10(snr) == pytest.approx(5, abs=1)


def test_options_that_would_be_ignored_are_refused(tmp_path):
    for options in ("--cross-db -3", "--snr-db 3 --noise-dbm -90", "--model rayleigh --indoor 0.5"):
        with pytest.raises(UserError):
            cli("sim", "record", tmp_path / "a.h5", *options.split())
