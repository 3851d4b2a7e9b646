"""What is trained is what is served."""

import numpy as np
import pytest
import torch
from helpers import cli

from ddcbf_agent import Actor, Station
from ddcbf_datasets import Dataset
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.graph import variation
from ddcbf_trainer.graph.episodes import SLOTS, assemble, held_out_episode
from ddcbf_trainer.graph.network import GraphActor
from ddcbf_trainer.graph.rollout import Rollout
from ddcbf_trainer.networks import Networks, weights_of
from ddcbf_trainer.runs.windows import Span, read_window, split

CPU = torch.device("cpu")


def played(episode, actor):
    rollout = Rollout(episode, actor, CPU)
    with torch.no_grad():
        return [rollout.step().item() for _ in range(SLOTS)]


def served(episode):
    """The same episode through `Station` objects, which get one watt and unit noise."""
    actor, stations, users = Actor(), len(episode.heard), episode.users
    actor.corrector = None  # so that its steering network serves every size
    network = [Station(bs, actor, power_dbm=30, noise_dbm=30) for bs in range(stations)]
    options = {
        "antenna_power_dbm": episode.antenna_limit and 30 + 10 * np.log10(episode.antenna_limit)
    }
    sent, totals = [], []
    for slot in range(SLOTS):
        signal, rest, messages = np.zeros(users), np.ones(users), []
        for bs, station in enumerate(network):
            for sender, age in enumerate(episode.message_age[slot, 0, bs]):
                if age:
                    station.receive(sent[slot - age][sender])
            ids, rows = episode.heard[bs], episode.present[slot, 0, bs]
            serve = ids[episode.select[slot, 0, bs].any(0)]
            csi, weights = episode.csi[slot, 0, bs].astype(complex), episode.weights[0, serve]
            decision, message = station.decide(
                slot, csi[rows], ids[rows], serve, weights=weights, **options
            )
            received, wanted = abs(csi @ decision.w.T) ** 2, ids[:, None] == serve
            signal[ids] += (received * wanted).sum(1)
            rest[ids] += (received * ~wanted).sum(1)
            rest += episode.unheard_gain[0, bs] * (abs(decision.w) ** 2).sum()
            messages.append(message)
        sent.append(messages)
        totals.append(episode.weights[0] @ np.log2(1 + signal / rest))
    return totals


@pytest.mark.parametrize(
    ("size", "conditions", "paused_are_heard"),
    [
        ([], Conditions(), False),
        ([], Conditions(churn=0.4, random_weights=True, message_loss=0.4), False),
        (["--antennas", 16], Conditions(churn=0.4, message_delay=2, antenna_budget=1), True),
        (["--cells", 19, "--heard", 9], Conditions(), False),
    ],
)
def test_the_torch_rollout_matches_stations_that_run_the_steering_network(
    tmp_path, size, conditions, paused_are_heard
):
    cli(
        "sim",
        "record",
        tmp_path / "a.h5",
        "--users",
        2,
        "--antennas",
        4,
        "--drops",
        1,
        "--slots",
        SLOTS,
        *size,
    )
    actor, rng = Networks().built("steering", weights_of(Actor())), np.random.default_rng(0)
    with Dataset(tmp_path / "a.h5") as dataset:
        window = read_window(Span(dataset, 0, range(SLOTS)), SLOTS, rng)
    episode = assemble([window], conditions, rng, paused_are_heard=paused_are_heard)
    np.testing.assert_allclose(played(episode, actor), served(episode), rtol=2e-4)


def test_an_untrained_actor_is_max_slnr(recorded):
    with Dataset(recorded) as dataset:
        episode = held_out_episode(
            Span(dataset, 0, range(24)), Conditions(), np.random.default_rng(0)
        )
    np.testing.assert_allclose(played(episode, GraphActor()), played(episode, None), rtol=2e-3)


def test_held_out_data_is_never_trained_on(recorded, tmp_path):
    cli(
        "sim",
        "record",
        tmp_path / "one.h5",
        "--cells",
        1,
        "--antennas",
        2,
        "--drops",
        1,
        "--slots",
        20,
    )
    with Dataset(recorded) as many, Dataset(tmp_path / "one.h5") as one:
        training, held_out = split([many, one])
    assert [(span.drop, span.slots) for span in held_out] == [(3, range(24)), (0, range(16, 20))]
    assert [(span.drop, span.slots.stop) for span in training] == [
        (0, 24),
        (1, 24),
        (2, 24),
        (0, 16),
    ]


def test_a_remixed_user_keeps_its_own_links_and_cell(recorded):
    rng = np.random.default_rng(0)
    with Dataset(recorded) as dataset:
        windows = [read_window(Span(dataset, index, range(2)), 2, rng) for index in range(3)]
    mixed = variation.remix(windows, {0: 3, 2: 1}, rng)
    assert mixed.serving[0].tolist() == [0, 0, 0, 1]
    for user, own in enumerate([(0, 1)] * 3 + [(4, 5)]):
        assert any(
            np.array_equal(mixed.h[:, :, user], w.h[:, [0, 2], u]) for w in windows for u in own
        )
