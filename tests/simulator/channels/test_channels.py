"""Recorded channels against Sionna's own."""

import numpy as np
import pytest
import torch
from sionna.phy import config
from sionna.phy.channel import tr38901

from ddcbf_simulator.channels import antennas, geometry, rays
from ddcbf_simulator.channels.scenario import Scenario
from ddcbf_simulator.channels.trajectory import Trajectory, subband_offsets_hz


def sionna_on_the_same_rays(trajectory):
    """[slot, subband, bs, user, port, antenna] from Sionna's coefficient generator."""
    scenario, (model, lsp, drawn) = trajectory.scenario, trajectory.draw
    angles = [torch.deg2rad(getattr(model, f"los_{name}")) for name in ("aoa", "aod", "zoa", "zod")]
    topology = tr38901.Topology(
        model.ut_velocities,
        "rx",
        *angles,
        model.los,
        model.distance_3d,
        model.bs_orientations,
        model.ut_orientations,
    )
    panel, element = antennas.station_array(scenario), antennas.user_array(scenario)
    generator = tr38901.ChannelCoefficientsGenerator(2.6e9, panel, element, subclustering=True)
    paths, delays = generator(
        scenario.slots,
        1e3 / scenario.slot_ms,
        lsp.k_factor,
        drawn,
        topology,
        model.get_param("cDS") * 1e-9,
    )
    gain = (lsp.sf * 10 ** (-lsp.pathloss / 10)).sqrt()[0].numpy()
    turns = np.exp(-2j * np.pi * delays[0].numpy()[..., None] * subband_offsets_hz(scenario))
    return np.einsum("bupqat,bupf,bu->tfbuqa", paths[0].numpy(), turns, gain)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "uma"},
        {"model": "umi"},
        {"model": "rma"},
        {"sectors": True},
        {"dual_polarised": True, "ports": 2},
        {"sectors": True, "dual_polarised": True, "ports": 4, "downtilt_deg": 25},
    ],
)
def test_the_same_rays_give_sionnas_coefficients(options):
    scenario = Scenario(
        cells=2, users=5, antennas="2x3", slots=4, subbands=3, indoor=0.3, **options
    )
    trajectory = Trajectory(scenario, 0)
    ours, theirs = trajectory.channels(slice(0, 4)), sionna_on_the_same_rays(trajectory)
    error = np.linalg.norm(ours - theirs, axis=-1) / np.linalg.norm(theirs, axis=-1).mean((0, 1))
    assert 0 < trajectory.draw.scenario.los.sum() < 20
    # Sionna's line-of-sight phase is single precision, and its users walk straight.
    assert error.max() < 0.02


def statistics(h):
    """Gain in dB and correlation across columns, rows and slots, of [slot, ..., 2 x 2]."""
    gain = (abs(h) ** 2).mean((0, -1))
    unit = h / np.sqrt(gain)[..., None]
    pairs = [
        (unit[..., :2], unit[..., 2:]),
        (unit[..., ::2], unit[..., 1::2]),
        (unit[1:], unit[:-1]),
    ]
    return [
        10 * np.log10(gain).mean(),
        *(abs((a * b.conj()).mean((0, -1))).mean() for a, b in pairs),
    ]


def test_gain_and_correlations_match_sionnas_uma_model():
    scenario = Scenario(cells=3, users=16, antennas="2x2", slots=12)
    ours, theirs = [], []
    for index in range(8):
        trajectory = Trajectory(scenario, index)
        ours.append(statistics(trajectory.channels(slice(0, 12))[:, 0, :, :, 0]))
        config.seed = index
        model = tr38901.UMa(
            2.6e9,
            "low",
            antennas.panel_array(scenario),
            antennas.panel_array(scenario, 2, 2),
            "downlink",
        )
        model.set_topology(**rays.sionna_topology(scenario, trajectory.geometry))
        theirs.append(statistics(model(12, 50.0)[0][0, :, 0].sum(-2).permute(3, 0, 1, 2).numpy()))
    assert (abs(np.mean(ours, 0) - np.mean(theirs, 0)) < [1.2, 0.03, 0.02, 0.02]).all()


def test_fading_and_movement_stay_continuous_late_in_a_trajectory():
    trajectory = Trajectory(Scenario(cells=1, antennas="4", slots=10**6), 0)
    late = slice(900_000, 900_040)
    h = trajectory.channels(late)
    parts = [trajectory.channels(slice(t, t + 20)) for t in (900_000, 900_020)]
    np.testing.assert_allclose(np.concatenate(parts), h, atol=1e-5 * abs(h).max())
    # No ray turns by more than 2 pi v T / wavelength, which is 0.91 radians, in a slot.
    assert 0.1 < np.linalg.norm(np.diff(h, axis=0)) / np.linalg.norm(h) < 0.91
    steps_m = np.linalg.norm(np.diff(trajectory.user_position_m(late), axis=0), axis=-1)
    np.testing.assert_allclose(steps_m, 3 / 3.6 * 0.02, rtol=1e-4)


@pytest.mark.parametrize("cells", [19, 37, 61])
def test_with_wrap_around_every_site_sees_the_network_that_the_centre_sees(cells):
    sites = geometry.hexagonal_sites(cells)
    distance = abs(sites[:, None, None] - sites[:, None] - geometry.wrap_shifts(cells)).min(-1)
    np.testing.assert_allclose(
        np.sort(distance), np.tile(np.sort(abs(sites)), (cells, 1)), atol=1e-9
    )
    drawn = geometry.draw_geometry(Scenario(cells=cells), np.random.default_rng(0))
    assert abs(drawn.apparent_site_m - drawn.start_m).max() < 500 * (abs(sites).max() + 0.6)
    own_m = abs(drawn.site_m[drawn.serving] - drawn.start_m)
    assert 35 <= own_m.min() < own_m.max() <= 250


def test_users_keep_their_speed_and_the_channel_never_comes_round():
    trajectory = Trajectory(Scenario(cells=2, users=3, antennas="2x2", slots=16_000), 0)
    steps_m = np.diff(trajectory.user_position_m(slice(0, 16_000)), axis=0)
    np.testing.assert_allclose(np.linalg.norm(steps_m, axis=-1), 3 / 3.6 * 0.02, rtol=1e-5)
    h = trajectory.channels(slice(0, 16_000)).reshape(16_000, 12, 4)
    h /= np.sqrt((abs(h) ** 2).sum(-1, keepdims=True).mean(0))
    sums = np.fft.ifft((abs(np.fft.fft(h, 32_000, 0)) ** 2).sum(-1), axis=0)
    lags = np.arange(1000, 12_001)
    assert (abs(sums[lags]) / (16_000 - lags[:, None])).max() < 0.5


def test_cars_cost_rural_users_their_penetration_loss():
    size = {"model": "rma", "cells": 1, "users": 60, "antennas": "1"}
    inside, outside = (
        Trajectory(Scenario(in_car=car, **size), 0).draw.lsp.pathloss for car in (None, False)
    )
    assert float((inside - outside).mean()) == pytest.approx(9, abs=2)
