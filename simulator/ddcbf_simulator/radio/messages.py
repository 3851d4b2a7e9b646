"""What each station's radio sends in a slot, and what the replies amount to."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ddcbf_agent.support.units import watts
from ddcbf_simulator.radio.cqi import CqiReports
from ddcbf_simulator.radio.measuring import Measured, SoundingTurn
from ddcbf_simulator.radio.playback import Playback, Slot

_FEEDBACK_MS, _FEEDBACK_ERROR_DB = 20, 1.5
_LOWEST_FEEDBACK_DB = -10  # below the lowest MCS

Keywords = dict[str, Any]  # of `sound` or `decide`, and of the client's `sound` or `beams`


class Told(NamedTuple):
    """What one station gets in a slot."""

    soundings: list[tuple[int, Keywords]]  # each with the slot in which it was measured
    request: Keywords  # which has no slot number yet


def messages(playback: Playback, slot: Slot, weights: np.ndarray, cqi: CqiReports) -> list[Told]:
    """Returns what each station gets."""
    return [
        Told(soundings(playback, slot, bs, cqi), request(playback, slot, bs, weights))
        for bs in range(len(slot.serves))
    ]


def soundings(
    playback: Playback, slot: Slot, bs: int, cqi: CqiReports
) -> list[tuple[int, Keywords]]:
    made = (_sounding(playback, slot, bs, *each) for each in slot.sounded * playback.by_soundings)
    found = list(filter(None, made))
    for sounding in found * playback.conditions.feedback:
        sounding["cqi_db"] = cqi.of(slot, bs, sounding["users"])
    return [(slot.index - playback.measuring.delay, each) for each in found]


def request(playback: Playback, slot: Slot, bs: int, weights: np.ndarray) -> Keywords:
    conditions, header, measuring = playback.conditions, playback.header, playback.measuring
    keywords: Keywords = {"power_dbm": header.power_dbm, "noise_dbm": header.noise_dbm}
    keywords["serve"] = np.flatnonzero(slot.serves[bs])
    if limit := conditions.antenna_limit(playback.drop.antennas):
        keywords["antenna_power_dbm"] = header.power_dbm + 10 * np.log10(limit)
    if (weights != 1).any():
        keywords["weights"] = weights[slot.serves[bs]]
    if playback.by_soundings:
        return keywords | {"max_layers": conditions.max_layers}
    heard = np.flatnonzero(slot.serves[bs] | (slot.audible[bs] & slot.scheduled))
    csi = (slot.csi[:, bs, heard, 0] / playback.scale).astype(np.complex64)
    keywords |= {"csi": csi if len(csi) > 1 else csi[0], "users": heard}
    if not measuring.exact:
        keywords["csi_age"] = slot.csi_age[0]
        keywords["csi_error"] = measuring.error_variance / playback.scale**2
    return keywords


def _sounding(
    playback: Playback, slot: Slot, bs: int, turn: SoundingTurn, measured: Measured
) -> Keywords | None:
    if not (heard := slot.audible[bs, turn.users]).any():
        return None
    csi, gain = measured.csi[:, bs, heard].transpose(1, 2, 3, 0), measured.gain[bs, heard]
    sounding = {"users": turn.users[heard], "csi": (csi / playback.scale).astype(np.complex64)}
    if csi.shape[1] < playback.drop.ports:
        sounding |= {"first_port": turn.ports.start, "ports": playback.drop.ports}
    if csi.shape[3] < playback.drop.subbands:
        sounding |= {"first_subband": turn.subbands.start, "subbands": playback.drop.subbands}
    if not playback.conditions.sounding_no_snr:
        sounding["snr_db"] = (10 * np.log10(measured.snr[bs, heard])).clip(-100, 200)
    if playback.conditions.soundings:
        # As a stack reports it: whole numbers, normalised to each user's peak.
        whole = np.round(csi * 32767 / abs(csi).max((1, 2, 3), keepdims=True))
        sounding["csi"] = np.stack([whole.real, whole.imag], -1).astype(np.int16)
        sounding["gain_db"] = (10 * np.log10(gain / playback.scale**2)).clip(-400, 200)
    return sounding


def feedback(playback: Playback, slot: Slot, w: np.ndarray) -> list[Keywords | None]:
    """For each station, what link adaptation reports of the beams of `stacked`."""
    if not playback.conditions.feedback:
        return [None] * len(slot.serves)
    model, users = playback.rate_model, np.arange(playback.drop.users)
    layers, rates = slot.used_layers(w).sum(1), model.rate(slot.sinr(w)).sum(-1).mean(0)
    sinr_db = 10 * np.log10(model.sinr(rates / layers.clip(1)).clip(1e-9))
    sinr_db += playback.random(7, slot.index).normal(0, _FEEDBACK_ERROR_DB, len(users))
    period = max(1, round(_FEEDBACK_MS / playback.header.slot_ms))
    due = slot.serves & (layers > 0) & ((slot.index - users) % period == 0)
    reported = sinr_db.clip(_LOWEST_FEEDBACK_DB)
    return [{"users": users[own], "sinr_db": reported[own]} if own.any() else None for own in due]


def stacked(
    replies: Sequence[Any],
    serves: np.ndarray,
    shape: tuple[int, ...],
    power_dbm: float | list[float],
) -> np.ndarray:
    """The stations' `Beams` or `Decision` as [subband, bs, beam, layer, antenna] for unit power.

    `serves` is [bs, user], and `shape` that of the channels. The power may be each station's own.
    """
    subbands, stations, _, ports, antennas = shape
    w = np.zeros((subbands, stations, max(1, serves.sum(-1).max()), ports, antennas), complex)
    for bs, (reply, dbm) in enumerate(zip(replies, np.broadcast_to(power_dbm, stations))):
        layers = [1] * serves[bs].sum() if reply.layers is None else reply.layers
        beam, layer = np.nonzero(np.arange(ports) < np.array(layers)[:, None])
        if len(beam):
            w[:, bs, beam, layer, : reply.w.shape[-1]] = reply.w / np.sqrt(watts(dbm))
    return w


def forecasts_db(replies: Sequence[Any], serves: np.ndarray) -> np.ndarray:
    """[user], from the same; NaN where there is none."""
    found = np.full(serves.shape[1], np.nan)
    for reply, own in zip(replies, serves):
        found[own] = np.array(reply.sinr_db or np.nan, float)
    return found
