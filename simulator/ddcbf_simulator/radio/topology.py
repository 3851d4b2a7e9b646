"""Chooses each station's neighbours from the channels."""

import numpy as np

from ddcbf_agent.protocol.network import Network, loopback_sites
from ddcbf_datasets.dataset import Dataset

NEIGHBOURS = 12
_DROPS_LOOKED_AT = 8


def coupling(gain: np.ndarray, home: np.ndarray) -> np.ndarray:
    """[bs, bs]: the rate at stake between two cells, from `gain` [bs, link] over the noise.

    `home` [bs, link] is the station that serves each link's user, or -1.
    """
    stations = len(gain)
    total = np.zeros((stations, stations + 1))
    np.add.at(total, (np.arange(stations)[:, None], home), np.log1p(gain))
    return total[:, :-1] + total[:, :-1].T


def strongest_links(coupled: np.ndarray, count: int) -> np.ndarray:
    """[receiver, sender]: the `count` other stations that each one listens to."""
    itself = np.eye(len(coupled), dtype=bool)
    order = np.argsort(-np.where(itself, -1, coupled), kind="stable")
    return (np.argsort(order) < count) & ~itself


def network_for(dataset: Dataset, neighbours: int = NEIGHBOURS, first: int = 0) -> Network:
    """The stations of drop `first` on loopback, each listening to the most coupled ones."""
    ids = dataset[first].station_ids()
    coupled = np.zeros((len(ids), len(ids)))
    for index in range(len(dataset))[first : first + _DROPS_LOOKED_AT]:
        if (drop := dataset[index]).station_ids() == ids:
            gain = drop.first_gain()
            home = np.broadcast_to(drop.serving(slice(0, 1)), gain.shape)
            coupled += coupling(gain * dataset.scale**2, home)
    links = strongest_links(coupled, neighbours)
    lists = {bs: [ids[other] for other in np.flatnonzero(row)] for bs, row in zip(ids, links)}
    return Network(
        loopback_sites(lists),
        dataset.header.power_dbm,
        dataset.header.noise_dbm,
        rate_model=dataset.header.rate_model,
    )
