"""What each station's radio sends in a slot, and what the replies amount to."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ddcbf_agent.support.units import watts
from ddcbf_simulator.radio.playback import Playback, Slot

Keywords = dict[str, Any]  # of `sound` or `decide`, and of the client's `sound` or `beams`


class Traffic(NamedTuple):
    sounding: Keywords | None  # measured `playback.measuring.delay` slots ago
    request: Keywords


def traffic(playback: Playback, slot: Slot, weights: np.ndarray) -> Iterator[Traffic]:
    """For each station, without the slot numbers."""
    conditions, header, measuring = playback.conditions, playback.header, playback.measuring
    shared: Keywords = {"power_dbm": header.power_dbm, "noise_dbm": header.noise_dbm}
    if limit := conditions.antenna_limit(playback.drop.antennas):
        shared["antenna_power_dbm"] = header.power_dbm + 10 * np.log10(limit)
    for bs, (hears, serves) in enumerate(zip(slot.hears, slot.serves)):
        request = shared | {"serve": np.flatnonzero(serves)}
        if (weights != 1).any():
            request["weights"] = weights[serves]
        if playback.by_soundings:
            yield Traffic(
                _sounding(playback, slot, bs), request | {"max_layers": conditions.max_layers}
            )
            continue
        csi = (slot.csi[:, bs, hears, 0] / playback.scale).astype(np.complex64)
        request |= {"csi": csi if len(csi) > 1 else csi[0], "users": np.flatnonzero(hears)}
        if not measuring.exact:
            request["csi_age"] = slot.csi_age[0]
            request["csi_error"] = measuring.error_variance / playback.scale**2
        yield Traffic(None, request)


def _sounding(playback: Playback, slot: Slot, bs: int) -> Keywords | None:
    if not (users := np.flatnonzero(slot.fresh & slot.audible[bs])).size:
        return None
    csi, gain = slot.csi[:, bs, users].transpose(1, 2, 3, 0), slot.gain[bs, users]
    sounding = {"users": users, "csi": (csi / playback.scale).astype(np.complex64)}
    if error := playback.measuring.error_variance:
        sounding["snr_db"] = (10 * np.log10(gain / error)).clip(-100, 200)
    if playback.conditions.soundings:
        # As a stack reports it: whole numbers, normalised to each user's peak.
        whole = np.round(csi * 32767 / abs(csi).max((1, 2, 3), keepdims=True))
        sounding["csi"] = np.stack([whole.real, whole.imag], -1).astype(np.int16)
        sounding["gain_db"] = (10 * np.log10(gain / playback.scale**2)).clip(-400, 200)
    return sounding


def stacked(
    replies: Sequence[Any], serves: np.ndarray, shape: tuple[int, ...], power_dbm: float
) -> np.ndarray:
    """The stations' `Beams` or `Decision` as [subband, bs, beam, layer, antenna] for unit power.

    `serves` is [bs, user], and `shape` that of the channels.
    """
    subbands, stations, _, ports, antennas = shape
    w = np.zeros((subbands, stations, max(1, serves.sum(-1).max()), ports, antennas), complex)
    for bs, reply in enumerate(replies):
        layers = [1] * serves[bs].sum() if reply.layers is None else reply.layers
        beam, layer = np.nonzero(np.arange(ports) < np.array(layers)[:, None])
        if len(beam):
            w[:, bs, beam, layer] = reply.w
    return w / np.sqrt(watts(power_dbm))


def forecasts_db(replies: Sequence[Any], serves: np.ndarray) -> np.ndarray:
    """[user], from the same; NaN where there is none."""
    found = np.full(serves.shape[1], np.nan)
    for reply, own in zip(replies, serves):
        found[own] = np.array(reply.sinr_db or np.nan, float)
    return found
