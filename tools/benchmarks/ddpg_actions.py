"""What the DDPG actors of `ddcbf-train reproduce convergence` learned, and what they could have.

Give it that command's output folder.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import common
import numpy as np
import onnxruntime
import torch

from ddcbf_agent.actors.paper_design import Design
from ddcbf_agent.beams.algebra import structured_beams
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.game.paper_game import PaperGame, design_for
from ddcbf_simulator.radio.rates import selection, serves_of, user_rates

SLOTS = 300
OPTIMISED_EVERY = 30

Policy = Callable[[int, np.ndarray], np.ndarray]  # slot and states [N, state] to [N, action]


def play(design: Design, h: np.ndarray, policy: Policy) -> tuple[float, np.ndarray]:
    """The mean sum rate on `h` [slot, N, N K, M], and the actions [slot, N, action]."""
    game, rates, actions = PaperGame(design), [], []
    for slot, channels in enumerate(h):
        actions.append(policy(slot, game.states(channels)))
        game.step(channels, actions[-1])
        rates.append(game.past.rates.sum())
    return float(np.mean(rates)), np.array(actions)


def best_actions(design: Design, h: np.ndarray) -> np.ndarray:
    """[slot, N, action], by projected gradient ascent on each slot's sum rate.

    The decoding is repeated here in torch only to steer; `play` scores the result.
    """
    k, n = design.users, design.stations
    select = torch.tensor(selection(serves_of(np.arange(n).repeat(k), n)))
    channels = torch.tensor(h)
    action = torch.tensor(np.tile(design.max_slnr_action(), (len(h), 1, 1)), requires_grad=True)
    optimiser = torch.optim.Adam([action], 0.03)
    for _ in range(300):
        split = action[..., :k] + 1e-3
        total = 1 - 0.999 * (1 - action[..., k : k + 1]) ** 4
        weight = 100 ** (action[..., k + 1 : -1] - action[..., -1:]) / k
        w = structured_beams(channels, select, weight, total * split / split.sum(-1, keepdim=True))
        optimiser.zero_grad()
        (-user_rates(channels, select, w).sum()).backward()
        optimiser.step()
        action.data.clamp_(0, 1)
    return action.detach().numpy()


def gains_percent(work: Path, antennas: int) -> list[float]:
    (actor_path, *_) = sorted(work.glob(f"m{antennas}-k4-t10000-ddpg-seed0*.onnx"))
    session = onnxruntime.InferenceSession(actor_path)
    with Dataset(work / f"m{antennas}-k4-t10000.h5") as dataset:
        design = design_for(dataset[0])
        h = dataset[0].channels(slice(10_000 - SLOTS, 10_000))[:, 0].astype(complex) * dataset.scale

    def trained(_: int, states: np.ndarray) -> np.ndarray:
        inputs = [{"state": s[None], "station": np.array([bs])} for bs, s in enumerate(states)]
        return np.concatenate([session.run(None, one)[0] for one in inputs])

    def gain(channels: np.ndarray, policy: Policy) -> float:
        plain, _ = play(design, channels, lambda *_: design.max_slnr_action())
        return 100 * (play(design, channels, policy)[0] / plain - 1)

    mean_action = play(design, h, trained)[1].mean(0)
    best = best_actions(design, h[::OPTIMISED_EVERY])
    return [
        gain(h, lambda *_: np.full_like(mean_action, 0.5)),
        gain(h, trained),
        gain(h, lambda *_: mean_action),
        gain(h[::OPTIMISED_EVERY], lambda slot, _: best[slot]),
    ]


def main() -> None:
    torch.set_num_threads(1)
    work = Path(sys.argv[1] if sys.argv[1:] else "results", "work")
    if not any(work.glob("*-t10000-ddpg-seed0*.onnx")):
        sys.exit(f"error: no actors in {work}; run `ddcbf-train reproduce convergence` first")
    names = ["every action at 0.5", "trained", "their mean, held fixed", "the best actions"]
    columns = [[f"{gain:.2f}" for gain in gains_percent(work, m)] for m in (64, 16)]
    common.show(
        ["over max-SLNR, %", "64 antennas", "16 antennas"], *map(list, zip(names, *columns))
    )


if __name__ == "__main__":
    main()
