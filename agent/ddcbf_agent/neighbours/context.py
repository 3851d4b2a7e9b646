"""The columns that describe each user, in messages and at the graph actor's input."""

from enum import IntEnum
from typing import Any

import numpy as np

MAX_MESSAGE_AGE, MAX_MESSAGE_AGE_MS = (
    6,
    30.0,
)  # a message counts for that many rounds, and that long
HOLD_ROUNDS = 4  # for which a station repeats its entry for a user that it has paused
UNLIMITED_ANTENNAS = 4.0  # an antenna budget from which the limit hardly binds


class Entry(IntEnum):
    """What a station tells its neighbours about a user. Powers are relative to the noise."""

    SIGNAL = 0
    INTERFERENCE = 1
    WEIGHT = 2
    SERVED = 3
    AGE = 4  # rounds for which this entry has been repeated


class Context(IntEnum):
    """The first five sum the `Entry` columns of every station, this one included."""

    SIGNAL = 0
    INTERFERENCE = 1  # from other stations only
    PAST_WEIGHT = 2
    SERVERS = 3
    AGE = 4  # of the serving station's entry, less one
    REPORTS = 5  # other stations that have an entry for the user
    OWN_INTERFERENCE = 6
    OWN_REPORT = 7
    SERVE = 8
    WEIGHT = 9
    BEAMS = 10
    ANTENNAS = 11
    ANTENNA_BUDGET = 12  # the antennas' limits added up, over the total power


def add_request(
    context: np.ndarray, rows: Any, weights: Any, antennas: int, antenna_limit: float | None
) -> np.ndarray:
    """Fills the columns from SERVE on of `context` [..., user, Context]; `rows` are served."""
    context[..., rows, Context.SERVE], context[..., rows, Context.WEIGHT] = 1, weights
    context[..., Context.BEAMS :] = len(rows), antennas, antenna_budget(antenna_limit, antennas)
    return context


def antenna_budget(antenna_limit: float | None, antennas: int) -> float:
    if antenna_limit is None:
        return UNLIMITED_ANTENNAS
    return min(UNLIMITED_ANTENNAS, antenna_limit * antennas)
