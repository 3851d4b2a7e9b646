"""The channel quality that users report, whether or not they are served."""

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_simulator.radio.playback import Playback, Slot

_ERROR_DB = 1.5  # of a report, before it is rounded to whole dB
_MEMORY_MS = 25.0  # over which a handset averages the interference that it measures


class CqiReports:
    """A CQI is the SINR of a reference signal from one antenna, at the station's whole power.

    It counts the noise, and the interference from stations that do not hear the user.
    """

    def __init__(self, playback: Playback) -> None:
        self._playback, self._unheard = playback, np.zeros(playback.drop.users)

    def note(self, slot: Slot, w: np.ndarray) -> None:
        """Takes the beams [subband, bs, beam, layer, antenna] that were on the air."""
        if not self._playback.conditions.feedback or slot.audible.all():
            return
        subbands, stations, users, ports, antennas = slot.truth.shape
        rows, beams = (x.reshape(subbands, stations, -1, antennas) for x in (slot.truth, w))
        arriving = power(rows @ beams.mT).sum(-1).reshape(subbands, stations, users, ports)
        met = (arriving.mean((0, 3)) * ~slot.audible).sum(0)
        self._unheard += min(1, self._playback.header.slot_ms / _MEMORY_MS) * (met - self._unheard)

    def of(self, slot: Slot, bs: int, users: np.ndarray) -> list[float | None]:
        """Returns `cqi_db` for a sounding of these users, with None for those of other cells."""
        sinr = power(slot.truth[:, bs, users]).mean((0, 2, 3)) / (1 + self._unheard[users])
        error_db = self._playback.random(10, slot.index, bs).normal(0, _ERROR_DB, len(users))
        cqi_db = np.round(10 * np.log10(sinr.clip(1e-9)) + error_db).clip(-99, 199).tolist()
        own = slot.serving[users] == bs
        return [value if mine else None for value, mine in zip(cqi_db, own)]
