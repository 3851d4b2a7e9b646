import numpy as np
import pytest
from helpers import gaussian, layer_rates, nr_curve

from ddcbf_agent.protocol.rate_models import NR_256QAM
from ddcbf_datasets import Dataset
from ddcbf_simulator.baselines import mimo
from ddcbf_simulator.baselines.wmmse import wmmse
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.cqi import CqiReports
from ddcbf_simulator.radio.measuring import Measuring
from ddcbf_simulator.radio.messages import soundings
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


def played(path, **conditions):
    with Dataset(path) as dataset:
        playback = Playback(dataset, 0, Conditions.of_radio("ideal", **conditions), 0)
        slots = [slot for block in playback.blocks() for slot in block]
        return slots, [soundings(playback, slot, 0, CqiReports(playback)) for slot in slots]


def test_the_downlink_has_a_fixed_calibration_error_and_interference_from_outside(sectors):
    ideal, faulty = played(sectors)[0], played(sectors, calibration_error_db=-20)[0]
    ratios = [faulty[t].truth / ideal[t].truth for t in (0, 50)]
    np.testing.assert_allclose(
        ratios[1], np.broadcast_to(ratios[0][:1, :, :1, :1], ratios[0].shape)
    )
    assert 10 * np.log10((abs(ratios[0] - 1) ** 2).mean()) == pytest.approx(-20, abs=1.5)
    np.testing.assert_array_equal(faulty[50].csi, ideal[50].csi)
    lost_db = -20 * np.log10(abs(played(sectors, outside_db=30)[0][0].truth / ideal[0].truth))
    assert lost_db.mean() == pytest.approx(30, abs=5) and lost_db.std(2).mean() > 3


def test_each_entry_is_sounded_once_a_period_in_parts_and_only_by_own_users(sectors):
    options = {"sounding_hops": 2, "sounding_switching": True, "sounding_no_snr": True}
    sent = [each for told in played(sectors, own_only=True, **options)[1][8:12] for _, each in told]
    parts = [(u, each["first_port"], each["first_subband"]) for each in sent for u in each["users"]]
    assert sorted(parts) == list(np.ndindex(3, 2, 2))
    assert not any("snr_db" in each for each in sent)


def test_loose_ports_power_control_and_reuse_are_what_they_say():
    rng, h = np.random.default_rng(0), gaussian(0, 64, 1, 2, 2, 64) * [[[100]], [[10]]]
    cells = np.arange(2)

    def measured(**faults):
        measuring = Measuring(error_variance=1, **faults)
        handsets = measuring.handsets(np.array([1e4, 1e2]), cells, 2, rng)
        found = measuring.measure(h, handsets, slice(None), rng)
        return found.csi / handsets.bias[:, None, None], found.snr[0]

    turns = [np.vecdot(h, measured(loose_ports=True)[0]).sum(0)[0, 0] for _ in range(30)]
    assert abs(np.mean([np.exp(1j * np.angle(one / other)) for one, other in turns])) < 0.4
    for faults, wanted_db in [({"power_control": True}, [20, 16]), ({"reuse_db": -10}, [29.6, 0])]:
        csi, snr = measured(**faults)
        true = (abs(h) ** 2).mean((0, 1, 3, 4)) / (abs(csi - h) ** 2).mean((0, 1, 3, 4))
        np.testing.assert_allclose(snr, true, rtol=0.05)
        np.testing.assert_allclose(
            10 * np.log10(snr), np.array(wanted_db) - [0, 10 * ("reuse_db" in faults)], atol=0.3
        )
