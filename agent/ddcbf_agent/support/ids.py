"""Finding user ids in sorted arrays."""

import numpy as np


def locate(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns which `wanted` ids are among the ascending `known`, and the place there of each of
    those.
    """
    place = known.searchsorted(wanted)
    found = known.take(place, mode="clip") == wanted if len(known) else np.zeros(len(wanted), bool)
    return found, place[found]
