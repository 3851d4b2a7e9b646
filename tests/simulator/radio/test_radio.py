import numpy as np
import pytest
from helpers import gaussian, layer_rates, nr_curve

from ddcbf_agent.protocol.rate_models import NR_256QAM
from ddcbf_datasets import Dataset
from ddcbf_simulator.baselines import mimo
from ddcbf_simulator.baselines.wmmse import wmmse
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.playback import Playback
from ddcbf_simulator.radio.rates import selection, serves_of, throughput, user_rates

SELECT = selection(serves_of(np.array([0, 0, 1, 1]), 2))


def test_throughput_is_that_of_the_textbook_mmse_receiver():
    h, w = 30 * gaussian(0, 3, 2, 4, 2, 12), gaussian(1, 3, 2, 2, 2, 12)
    w[:, 1, 0, 1] = 0
    flat = [w[:, 0].reshape(3, 4, 12), w[:, 1].reshape(3, 4, 12)[:, [0, 2, 3]]]
    wanted = layer_rates(np.moveaxis(h, 0, -1), flat, [[2, 2], [1, 2]], nr_curve)
    np.testing.assert_allclose(throughput(h, SELECT, w, NR_256QAM).mean(0), wanted)


def test_wmmse_for_several_ports_is_the_usual_one_at_one_port():
    h, weights = 5 * gaussian(2, 1, 2, 4, 1, 3), np.ones(4)
    w = mimo.wmmse(h, SELECT, weights, 2, 200)[..., 0, :]
    ours, usual = (
        user_rates(h[..., 0, :], SELECT, x).sum() for x in (w, wmmse(h[..., 0, :], SELECT, weights))
    )
    assert ours == pytest.approx(usual, rel=1e-3)


def test_soundings_are_staggered_late_noisy_and_turned(sectors):
    with Dataset(sectors) as dataset:
        playback = Playback(dataset, 0, Conditions(soundings=True, sounding_delay=2), 0)
        slots = [slot for block in playback.blocks() for slot in block]
    assert np.sum([slot.fresh for slot in slots[:4]], 0).tolist() == [1] * 9
    assert set(slots[9].csi_age.tolist()) == {2, 3, 4, 5}
    turns, errors = [], []
    for past, slot in zip(slots, slots[2:]):
        true, sent = (x[0, :, slot.fresh].reshape(-1, 32) for x in (past.truth, slot.csi))
        strong = (abs(true) ** 2).mean(1) > 1e3
        factor = (np.vecdot(true, sent) / np.vecdot(true, true))[:, None]
        turns += factor[strong, 0].tolist()
        errors += (abs(sent / factor - true)[strong] ** 2).mean(1).tolist()
    assert abs(np.mean(turns)) < 0.25
    assert np.std(20 * np.log10(np.abs(turns))) == pytest.approx(0.5, abs=0.15)
    assert 10 * np.log10(np.mean(errors)) == pytest.approx(14, abs=0.5)
