"""From SINRs to delivered bits, with Sionna's tables of NR's modulation, coding and block errors.

A user gets one transport block over all its layers and subbands. Its MCS follows from an estimate
of its SINR, which an outer loop corrects towards 10% block errors.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sionna.phy.nr.utils import MCSDecoderNR, TransportBlockNR
from sionna.sys import EESM, OuterLoopLinkAdaptation, PHYAbstraction

from ddcbf_agent.protocol.rate_models import NR_256QAM
from ddcbf_simulator.evaluation.scores import Delivery, Reception
from ddcbf_simulator.radio.playback import Playback

_SLOT_S, _SYMBOLS, _SUBCARRIER_MHZ = 5e-4, 12, 0.03  # two symbols of 14 carry no data
_TABLE = {"mcs_table_index": 2, "mcs_category": 1}  # the downlink's, up to 256-QAM
_LOWEST_SINR = 1e-3  # Sionna takes zero for a resource that is not allocated


@functools.cache
def _abstraction() -> tuple[Any, Any]:
    return PHYAbstraction(device="cpu"), EESM(device="cpu")


def _single(sinr: np.ndarray, used: np.ndarray) -> np.ndarray:
    """[..., user]: the one SINR with the rate of `sinr` [..., subband, user, layer]."""
    rate = (NR_256QAM.rate(sinr).mean(-3) * used).sum(-1) / np.maximum(used.sum(-1), 1)
    return NR_256QAM.sinr(rate)


def deliver(
    playback: Playback, settings: Sequence[list[Reception]], subband_mhz: float
) -> list[Delivery]:
    """What each of a method's `settings` delivers, from its receptions of the same slots."""
    slots = np.array([each.slot for each in settings[0]])
    sinr, alone, used, forecast_db = (
        np.array([[getattr(each, name) for each in receptions] for receptions in settings])
        for name in ("sinr", "alone", "used", "forecast_db")
    )
    # A station can work out what its own beams do, or go by its users' last reports.
    period, measured = playback.measuring.period, _single(sinr, used)
    report = np.maximum(slots.searchsorted((slots - 1) // period * period, "right") - 1, 0)
    estimates = [
        _single(alone, used),
        measured[:, report] * (report < np.arange(len(slots)))[:, None],
    ]
    if np.isfinite(forecast_db).any():
        estimates.append(np.nan_to_num(10 ** (forecast_db / 10)))
    luck = playback.random(5).random(used.shape[1:3])
    scored = np.array([each.scored for each in settings[0]])
    bits, lost = (x[scored] for x in _play(sinr, used, np.array(estimates), luck, subband_mhz))
    mbps, sent = bits.sum(-1).mean(0) / _SLOT_S / 1e6, used[:, scored].any(-1).sum((1, 2))
    errors, unaided = lost.sum((0, -1)), mbps[:2].argmax(0)
    counted = unaided if len(estimates) == 2 else [2] * len(settings)
    return [
        Delivery(
            mbps[kind, i],
            int(errors[kind, i]),
            int(sent[i]),
            mbps[unaided[i], i] if kind == 2 else None,
        )
        for i, kind in enumerate(counted)
    ]


def _play(
    sinr: np.ndarray, used: np.ndarray, estimates: np.ndarray, luck: np.ndarray, subband_mhz: float
) -> tuple[np.ndarray, np.ndarray]:
    """The bits and the lost blocks, each [slot, estimate, setting, user].

    `sinr` is [setting, slot, subband, user, layer], `estimates` [estimate, setting, slot, user].
    """
    (abstraction, effective), shape = _abstraction(), estimates[:, :, 0].shape
    loop = OuterLoopLinkAdaptation(abstraction, shape[-1], batch_size=list(shape[:2]), device="cpu")
    decode, block = MCSDecoderNR(device="cpu"), TransportBlockNR(device="cpu")
    elements = sinr.shape[2] * _SYMBOLS * max(1, round(subband_mhz / _SUBCARRIER_MHZ))
    feedback, bits, lost = torch.full(shape, -1), [], []
    for t in range(sinr.shape[1]):
        allocated = torch.tensor(elements * used[:, t].sum(-1)).expand(shape)
        mcs = loop(allocated, feedback, torch.tensor(estimates[:, :, t]), **_TABLE)
        met = torch.tensor(sinr[:, t].clip(_LOWEST_SINR) * used[:, t, None], dtype=torch.float32)
        met = effective(met[:, None].expand(shape[0], -1, -1, -1, -1, -1), mcs, **_TABLE)
        # Sionna's own draw would give each method other luck.
        chance = abstraction(mcs, sinr_eff=met, num_allocated_re=allocated, **_TABLE)[3]
        order, code_rate = decode(mcs, **_TABLE)
        size = block.transport_block_size(order, code_rate, order * allocated)[0] * (allocated > 0)
        failed = (torch.tensor(luck[t]) < chance) & (allocated > 0)
        feedback = torch.where(allocated > 0, (~failed).int(), -1)
        bits.append((size * ~failed).numpy())
        lost.append(failed.numpy())
    return np.array(bits, float), np.array(lost)
