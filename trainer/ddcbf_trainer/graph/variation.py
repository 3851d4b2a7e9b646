"""Makes new networks from recorded ones, and draws the conditions of a radio.

Links are independent given the sites, so users of different drops form a valid network, as does
any subset of the cells or of the antennas.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE
from ddcbf_datasets.writer import hear_everyone
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.runs.windows import Window

Choice = TypeVar("Choice")

# (rows, columns) and how often each is drawn. Small arrays gain most from coordination.
_PANELS = {(2, 4): 0.24, (1, 8): 0.02, (4, 4): 0.3, (2, 8): 0.04, (4, 8): 0.12, (8, 8): 0.28}
_LOADS = {1: 0.04, 2: 0.08, 3: 0.1, 4: 0.55, 5: 0.06, 6: 0.06, 7: 0.03, 8: 0.08}


def _draw(shares: dict[Choice, float], rng: np.random.Generator) -> Choice:
    return list(shares)[rng.choice(len(shares), p=list(shares.values()))]


def home_cells(window: Window) -> np.ndarray:
    """[user]: a station that serves each user during the window, or -1."""
    return window.serving.max(0)


def draw_loads(window: Window, rng: np.random.Generator) -> dict[int, int]:
    """A random number of users for each of a random set of the window's stations."""
    stations = len(window.heard)
    count = stations if rng.random() < 0.85 else int(rng.integers(1, stations + 1))
    load = _draw(_LOADS, rng)
    return {int(bs): load for bs in np.sort(rng.permutation(stations)[:count])}


def recorded_loads(window: Window) -> dict[int, int]:
    homes = home_cells(window)
    return {bs: int((homes == bs).sum()) for bs in range(len(window.heard))}


def remix(windows: Sequence[Window], loads: dict[int, int], rng: np.random.Generator) -> Window:
    """A network of the stations in `loads`, each with that many users drawn from `windows`."""
    stations, picked = list(loads), []
    for bs, load in loads.items():
        pool = [(w, user) for w in windows for user in np.flatnonzero(home_cells(w) == bs)]
        picked += [pool[index] for index in rng.permutation(len(pool))[:load]]
    if not picked:
        return windows[0]
    new_index = np.full(len(windows[0].heard) + 1, -1)
    new_index[stations] = range(len(stations))
    return Window(
        h=np.stack([w.h[:, stations, user] for w, user in picked], 2),
        heard=hear_everyone(len(stations), len(picked)),
        serving=new_index[np.stack([w.serving[:, user] for w, user in picked], 1)],
        unheard_gain=np.zeros((len(stations), len(picked))),
        panel=windows[0].panel,
    )


def with_smaller_panel(windows: Sequence[Window], rng: np.random.Generator) -> list[Window]:
    """The windows as a corner of their panel sees them, if its shape is known."""
    if (panel := windows[0].panel) is None:
        return list(windows)
    if panel[0] * panel[1] != windows[0].h.shape[-1]:  # two polarisations
        return list(windows)
    rows, columns = map(min, _draw(_PANELS, rng), panel)
    corner = (np.arange(columns)[:, None] * panel[0] + np.arange(rows)).ravel()
    return [replace(w, h=w.h[..., corner], panel=(rows, columns)) for w in windows]


def with_random_losses(windows: Sequence[Window], rng: np.random.Generator) -> list[Window]:
    """The windows at another power, now and then with some users behind walls."""
    offset_db = 0.0 if rng.random() < 0.4 else rng.uniform(-15, 10)
    walled_share = rng.uniform(0.2, 1) * (rng.random() < 0.15)
    walls_db = rng.uniform(10, 35, (len(windows), windows[0].serving.shape[1]))
    walls_db *= rng.random(walls_db.shape) < walled_share
    return [_with_gain(window, offset_db - db) for window, db in zip(windows, walls_db)]


def _with_gain(window: Window, gain_db: np.ndarray) -> Window:
    """The window with `gain_db` [user] on every link of each user."""
    amplitude = (10 ** (gain_db / 20)).astype(np.float32)
    return replace(
        window,
        h=window.h * amplitude[window.heard][..., None],
        unheard_gain=window.unheard_gain * amplitude**2,
    )


def draw_requests(rng: np.random.Generator) -> Conditions:
    """A random mix of everything that a radio may ask for, on exact CSI."""
    return Conditions(
        churn=float(rng.uniform(0.1, 0.5)) if rng.random() < 0.2 else 0.0,
        random_weights=bool(rng.random() < 0.22),
        antenna_budget=float(rng.choice([1, 1, 1, 1.5, 2.5])) if rng.random() < 0.08 else None,
        message_loss=float(rng.choice([0.1, 0.3, 0.5, 1])) if rng.random() < 0.12 else 0.0,
        message_delay=int(rng.integers(1, MAX_MESSAGE_AGE)) if rng.random() < 0.05 else 0,
    )
