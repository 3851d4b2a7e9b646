"""The paper's state and reward, written out again with loops."""

import numpy as np
import pytest
from helpers import gaussian
from pettingzoo.test import parallel_api_test, parallel_seed_test

from ddcbf_agent.actors.paper_design import Design, Past
from ddcbf_datasets import Dataset
from ddcbf_simulator import BeamformingEnv
from ddcbf_simulator.game.paper_game import PaperGame, rewards

N, K, M, C, KEPT = 3, 2, 4, 8, 2
USERS = [(n, k) for n in range(N) for k in range(K)]


def level(x):
    return np.log10(1 + x) / 4


def compressed(h):
    d = {c: np.vdot(np.exp(2j * np.pi * c * np.arange(M) / C) / M**0.5, h) for c in range(1, C + 1)}
    top = sorted(d, key=lambda c: -abs(d[c]))[:KEPT]
    return [x for c in top for x in (c / C, level(abs(d[c]) ** 2), np.angle(d[c]) / np.pi)]


@pytest.mark.parametrize("interferers", [1, 3])
def test_state_and_reward_follow_the_papers_definitions(interferers):
    design = Design(N, K, M, interferers, C, KEPT)
    game, rows = PaperGame(design), 10 * gaussian(0, 2, N, N * K, M)
    action = np.random.default_rng(0).random((N, design.action_size))
    reward, state = game.step(rows[0], action), game.states(rows[1])

    old, new = rows.conj().reshape(2, N, N, K, M)  # the paper's h[m, n, k]
    alpha, p = design.decode(action)
    w = {}
    for n, k in USERS:
        leakage = sum(
            alpha[n, m * K + j] * np.outer(old[n, m, j], old[n, m, j].conj()) for m, j in USERS
        )
        direction = np.linalg.inv(leakage + np.eye(M)) @ old[n, n, k]
        w[n, k] = np.sqrt(p[n, k]) * direction / np.linalg.norm(direction)
    signal = {(n, k): abs(np.vdot(old[n, n, k], w[n, k])) ** 2 for n, k in USERS}
    beta = {
        (m, u): sum(abs(np.vdot(old[m, *u], w[m, j])) ** 2 for j in range(K) if (m, j) != u)
        for m in range(N)
        for u in USERS
    }
    total = {u: 1 + sum(beta[m, u] for m in range(N)) for u in USERS}
    rate = {u: np.log2(1 + signal[u] / total[u]) for u in USERS}

    for n in range(N):
        own = [(n, k) for k in range(K)]
        unit = [h / np.linalg.norm(h) for h in new[n, n]]
        local = [abs(np.vdot(a, b)) ** 2 for a in unit for b in unit]
        local += [x for h in new[n, n] for x in compressed(h)]
        local += [*p[n], *(rate[u] / 10 for u in own)]
        local += [level(values[u]) for values in (signal, total) for u in own]
        inward = []
        for u in own:
            loudest = sorted(set(range(N)) - {n}, key=lambda m, u=u: -beta[m, u])[:interferers]
            for i in loudest:
                inward += [
                    (i + 1) / N,
                    *(x for h in old[i, i] for x in compressed(h)),
                    *p[i],
                    level(beta[i, u]),
                ]
            inward += [0] * (interferers - len(loudest)) * (3 * KEPT * K + K + 2)
        victims = sorted(set(USERS) - set(own), key=lambda u, n=n: -beta[n, u])[: K * interferers]
        outward = []
        for u in victims:
            outward += [
                (u[0] * K + u[1] + 1) / (N * K),
                rate[u] / 10,
                level(beta[n, u]),
                beta[n, u] / total[u],
            ]
        outward += [0] * 4 * (K * interferers - len(victims))
        parts = [np.array(part) / len(part) ** 0.5 for part in (local, inward, outward)]
        np.testing.assert_allclose(state[n], np.concatenate(parts), atol=1e-6)
        penalty = sum(np.log2(1 + signal[u] / (total[u] - beta[n, u])) - rate[u] for u in victims)
        assert reward[n] == pytest.approx(sum(rate[u] for u in own) - penalty)


def test_a_reward_worked_by_hand():
    # User 0 has SINR 12 / (1 + 3) and user 1 has 2 / (1 + 1); undisturbed, 12 and 2.
    outcome = Past(None, None, np.array([12.0, 2]), np.array([[0, 1.0], [3, 0]]))
    wanted = [2 - (np.log2(3) - 1), 1 - (np.log2(13) - 2)]
    np.testing.assert_allclose(rewards(Design(2, 1, 1, interferers=1), outcome), wanted)


def test_sizes_at_the_papers_settings():
    sizes = [
        Design(7, 4, 64, state=s).state_size for s in ("local", "local-in", "local-out", "full")
    ]
    assert sizes == [68, 740, 132, 804]
    assert (Design(7, 4, 64).action_size, Design(7, 4, 64, power_only=True).action_size) == (34, 5)
    assert (Design(7, 4, 64).overhead, Design(7, 4, 64, kept=4).overhead) == (736, 928)


def test_the_environment_passes_pettingzoos_tests(recorded):
    parallel_api_test(BeamformingEnv(recorded), num_cycles=60)
    parallel_seed_test(lambda: BeamformingEnv(recorded, state="local-out", power_only=True))


def test_the_middle_action_at_full_power_is_max_slnr(recorded):
    env, rates = BeamformingEnv(recorded), []
    env.reset(options={"drop": 1})
    action = np.array([0.5, 0.5, 1, *[0.5] * 7])
    while env.agents:
        observations, _, _, _, infos = env.step(dict.fromkeys(env.agents, action))
        assert observations["bs_2"] in env.observation_space("bs_2")
        rates.append(infos["bs_0"]["sum_rate"])
    with Dataset(recorded) as dataset:
        np.testing.assert_allclose(rates, dataset[1].read("rate").sum((1, 2)), rtol=1e-5)
