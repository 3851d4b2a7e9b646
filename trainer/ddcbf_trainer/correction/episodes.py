"""Makes episodes from views: a batch of networks of one size, over some rounds.

Links are independent given the sites. So any subset of a drop's cells, users or ports is a valid
network too, as is the same drop at another power, and on exact CSI any subset of its antennas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddcbf_agent.protocol.rate_models import NR_256QAM, SHANNON, RateModel
from ddcbf_simulator.radio import topology
from ddcbf_simulator.radio.conditions import draw_weights
from ddcbf_trainer.correction.views import ROUNDS, View

_MOST_STATIONS = 19  # two rings of cells
# A batch has networks up to about this many multiplications a round. Less would spend most of the
# time in torch's calls, whose number is the same for any batch.
_WORK, _MOST_NETWORKS = 3e6, 48


class Episode(NamedTuple):
    """Users are listed cell by cell, and a cell with fewer is filled up with zero channels."""

    truth: Tensor  # [round, network, station, B, U, P, M]; the last round stands for later ones
    h: Tensor
    covariance: Tensor | None  # [round, network, station, U, M, M]
    level: Tensor  # [round, network, station, U]
    unknown: Tensor
    offered: Tensor  # [round, network, U]
    priority: Tensor  # [network, U]
    noise: Tensor  # [network, U]
    unheard_gain: Tensor  # [network, station, U]
    links: Tensor  # [network, receiver, sender]
    presence: float
    calibration_error: float
    subbands: int
    model: RateModel
    max_layers: int
    antenna_limit: float | None
    overhears: bool  # whether requests bring CSI, so that all its users are protected
    fair: bool  # whether a priority is one over the user's recent rate


@dataclass(frozen=True)
class Variation:
    """Says how an episode's networks differ from the recorded ones. None is as recorded."""

    stations: int | None = None
    users: int | None = None  # a cell
    ports: int | None = None
    antennas: int | None = None
    gain_db: float = 0.0
    cross_db: float = 0.0  # more, on the links between cells
    spread_db: float = 0.0  # of each link's gain
    model: RateModel | None = None
    active: float = 1.0  # the share of the users that have data
    priority_db: float = 0.0  # the range of the priorities


def draw_traffic(rng: np.random.Generator) -> Variation:
    """Returns who has data, and at what priority, in one moment of a scheduler's work."""
    active = rng.uniform(0.25, 1) if rng.random() < 0.6 else 1.0
    return Variation(active=active, priority_db=rng.uniform(3, 18))


def draw_variation(view: View, rayleigh: bool, rng: np.random.Generator) -> Variation:
    """Returns a random size, power and traffic, for an actor that goes anywhere."""
    stations, _, _, ports, antennas = view.truth.shape[1:]
    load, traffic = (
        np.bincount(view.cell.clip(0)).max(),
        draw_traffic(rng) if rng.random() < 0.25 else Variation(),
    )

    def up_to(most: int, least: int = 1) -> int:
        return int(min(most, np.exp(rng.uniform(np.log(min(least, most)), np.log(most + 1)))))

    drawn: dict[str, Any] = {"active": traffic.active, "priority_db": traffic.priority_db}
    if not rayleigh:
        drawn |= {"users": up_to(load, 3), "gain_db": rng.uniform(-12, 8) * (rng.random() < 0.5)}
        drawn |= {"stations": stations if rng.random() < 0.7 else 1}
        drawn |= {"ports": ports if rng.random() < 0.8 else 1}
        if view.covariance is None:
            drawn["antennas"] = min(antennas, int(rng.choice([4, 8, 8, 16, 16, 32, 64])))
        if rng.random() < 0.15:
            drawn["model"] = SHANNON if view.model is NR_256QAM else NR_256QAM
        return Variation(**drawn)
    # Pricing leaves most to learn where the antennas cannot null all users, so over half of the
    # draws are interfering links, or a few cells that are crowded with ports.
    if (kind := rng.random()) < 0.22:
        size, ports, users = int(rng.choice([1, 1, 1, 2, 3, 4])), 1, 1
        cells, gain_db = up_to(stations, 5), rng.uniform(-18, 12)
    elif kind < 0.6:
        size, ports = up_to(min(antennas, 16), 6), min(ports, int(rng.choice([2, 2, 2, 2, 4])))
        cells, gain_db = min(stations, int(rng.choice([2, 3, 3, 3, 4, 5]))), rng.uniform(0, 18)
        users = min(load, max(1, round(rng.uniform(1.1, 2.4) * size / ports / cells)))
    else:
        size = up_to(antennas, 1 if rng.random() < 0.4 else 4)
        ports = min(ports, size, int(rng.choice([1, 1, 1, 2, 2, 4])))
        users = up_to(min(load, max(2, 3 * size // ports // 2)), max(1, size // ports // 4))
        cells = up_to(min(stations, max(2, 40 // users)), 2) if rng.random() < 0.85 else 1
        gain_db = rng.uniform(-15, 25)
    drawn |= {"stations": cells, "users": users, "ports": ports, "antennas": size}
    drawn |= {"gain_db": gain_db, "model": NR_256QAM if rng.random() < 0.15 else None}
    drawn["cross_db"] = rng.uniform(-20, 0) * (rng.random() < 0.4)
    drawn["spread_db"] = rng.uniform(0, 8) * (rng.random() < 0.3)
    return Variation(**drawn)


def _size(view: View, variation: Variation) -> tuple[int, int, int, int]:
    """Returns the stations, users a cell, ports and antennas."""
    stations, _, _, ports, antennas = view.truth.shape[1:]
    load = int(np.bincount(view.cell + 1, minlength=2)[1:].max())
    stations = variation.stations or min(stations, _MOST_STATIONS)
    return (
        stations,
        variation.users or max(1, load),
        variation.ports or ports,
        variation.antennas or antennas,
    )


def batch_size(view: View, variation: Variation) -> int:
    stations, users, ports, antennas = _size(view, variation)
    rows, layers = stations * users * ports, users * (ports + 2 * (view.covariance is not None))
    work = stations * view.truth.shape[2] * (rows + antennas) * (antennas + 8) * (antennas + layers)
    work += stations * rows * (rows + 2000)  # the corrector's
    return int(np.clip(_WORK * 4 // work, 2, _MOST_NETWORKS))


def _network(
    view: View, size: tuple[int, ...], variation: Variation, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Returns the arrays of `Episode` for one network, without that axis."""
    count, load, ports, antennas = size
    gain = view.level[0] + view.unheard_gain
    coupled = topology.coupling(gain, np.broadcast_to(view.cell, gain.shape))
    # A cell and those that it is most coupled with.
    centre, itself = rng.integers(len(gain)), np.eye(len(gain)) * 1e300
    stations = np.sort(np.argsort(-(coupled + itself)[centre])[:count])
    picked = [np.sort(rng.permutation(np.flatnonzero(view.cell == bs))[:load]) for bs in stations]
    users = np.concatenate(
        [np.pad(each, (0, load - len(each)), constant_values=-1) for each in picked]
    )
    foreign = np.arange(count * load) // load != np.arange(count)[:, None]
    gain_db = (
        variation.gain_db
        + variation.cross_db * foreign
        + variation.spread_db * rng.normal(size=foreign.shape)
    )
    factor, links = 10 ** (gain_db / 10) * (users >= 0), (slice(None), stations[:, None], users)
    amplitude = np.sqrt(factor, dtype=np.float32)[..., None, None, None]
    found = {name: getattr(view, name)[links] * factor for name in ("level", "unknown")}
    for name in ("truth", "h"):
        by_link = getattr(view, name).swapaxes(2, 3)[..., :ports, :antennas][links]
        found[name] = (by_link * amplitude).swapaxes(2, 3)
    if view.covariance is None:
        found["level"] = (abs(found["h"]) ** 2).mean((2, 4, 5), dtype=float)
    else:
        found["covariance"] = view.covariance[links] * amplitude[..., 0] ** 2
    active = (rng.random(len(users)) < variation.active) & (users >= 0)
    priority = draw_weights(view.conditions, users.shape, rng)
    listens = topology.strongest_links(coupled[np.ix_(stations, stations)], topology.NEIGHBOURS)
    return found | {
        "offered": 1.0 * (active & (rng.random((ROUNDS, len(users))) >= view.conditions.churn)),
        "priority": priority * 10 ** (variation.priority_db / 10 * rng.random(len(users))),
        "noise": view.noise[users],
        "unheard_gain": view.unheard_gain[links[1:]] * factor,
        "links": 1.0 * listens * (view.conditions.message_loss < 1),
    }


def episode_of(
    views: Sequence[View], variation: Variation, device: torch.device, rng: np.random.Generator
) -> Episode:
    """Returns a network from each view that is of the first one's kind."""
    first, size, conditions = views[0], _size(views[0], variation), views[0].conditions
    alike = [
        it for it in views if (it.truth.shape, it.conditions) == (first.truth.shape, conditions)
    ]
    networks, tensors = [_network(view, size, variation, rng) for view in alike], {}
    for name in networks[0]:
        axis = int(name in Episode._fields[:6])
        tensors[name] = torch.tensor(
            np.stack([each[name] for each in networks], axis), device=device
        )
    error_db = conditions.calibration_error_db if conditions.feedback else None
    return Episode(
        **{"covariance": None} | tensors,  # type: ignore[arg-type]
        presence=1 - conditions.churn * (not first.by_soundings),
        calibration_error=0.0 if error_db is None else 10 ** (error_db / 10),
        subbands=first.subbands,
        model=variation.model or first.model,
        max_layers=conditions.max_layers or size[-1],
        antenna_limit=conditions.antenna_limit(size[-1]),
        overhears=not first.by_soundings and size[2] == 1,
        fair=conditions.fair,
    )
