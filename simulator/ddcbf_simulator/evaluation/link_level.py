"""From SINRs to delivered bits, with Sionna's tables of NR's modulation, coding and block errors.

A user gets one transport block over all its layers and subbands. Its MCS is the highest that would
lose at most a tenth of the blocks at an estimate of its SINR, which an outer loop corrects
(Sampath, Kumar and Holtzman, IEEE VTC 1997). If even the lowest would lose more, the user is out of
range, as with a CQI of 0, and gets no block: no loop could bring such blocks' errors down to a
tenth.

Sionna's own classes take milliseconds a slot, which a radio on the clock cannot spare. So its
tables are read out once, and a test holds the result to those classes.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddcbf_agent.protocol.rate_models import NR_256QAM

SLOT_MS, _SYMBOLS, _SUBCARRIER_MHZ = 0.5, 12, 0.03  # two symbols of 14 carry no data
TABLE = {"mcs_table_index": 2, "mcs_category": 1}  # the downlink's, up to 256-QAM
_MCS_COUNT = 28
_SINR_DB = np.arange(-50, 301) / 10  # the grid of Sionna's curves
_TARGET, _STEP_DB = 0.1, 1.0  # of the outer loop, as in Sionna
_WIDEST_OFFSET_DB = 40.0  # from the highest estimate to below the lowest MCS
OWN_VIEW, REPORTED, FORECAST = range(3)  # the estimates that a loop can start from


class Tables(NamedTuple):
    """The first axis is the count of layers, from 0."""

    bits: np.ndarray  # [layers, MCS]
    errors: np.ndarray  # [layers, MCS, SINR]: the chance that a block is lost
    best: np.ndarray  # [layers, SINR]: the highest MCS that meets the target, or -1
    beta: np.ndarray  # [MCS]: of the exponential effective SINR


@functools.cache
def tables(elements: int, ports: int) -> Tables:
    """Returns those for layers of that many resource `elements` each."""
    import torch
    from sionna.phy.nr.utils import MCSDecoderNR, TransportBlockNR
    from sionna.sys import EESM, PHYAbstraction

    grid = np.meshgrid(range(1, ports + 1), range(_MCS_COUNT), _SINR_DB, indexing="ij")
    layers, mcs, sinr_db = map(torch.tensor, grid)
    mcs, allocated = mcs.int(), (elements * layers).int()
    abstraction = PHYAbstraction(device="cpu")
    lost = abstraction(mcs, sinr_eff=10 ** (sinr_db / 10), num_allocated_re=allocated, **TABLE)[3]
    order, code_rate = MCSDecoderNR(device="cpu")(mcs[..., 0], **TABLE)
    coded_bits = order * allocated[..., 0]
    bits = TransportBlockNR(device="cpu").transport_block_size(order, code_rate, coded_bits)[0]
    # Sionna has no curves for the two lowest MCS, and calls their errors infinite.
    errors = np.pad(lost.numpy().clip(0, 1), [(1, 0), (0, 0), (0, 0)], constant_values=1)
    best = np.where(errors <= _TARGET, np.arange(_MCS_COUNT)[:, None], -1).max(1)
    beta = EESM(device="cpu").beta_tensor[TABLE["mcs_table_index"] - 1, :_MCS_COUNT].numpy()
    return Tables(np.pad(bits.numpy(), [(1, 0), (0, 0)]), errors, best, beta)


def _on_grid(sinr_db: np.ndarray) -> np.ndarray:
    return np.asarray(np.rint(10 * (sinr_db - _SINR_DB[0])).clip(0, len(_SINR_DB) - 1), int)


def _single_db(sinr: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Returns [user]: the one SINR with the rate of `sinr` [subband, user, layer]."""
    rate = (NR_256QAM.rate(sinr).mean(0) * used).sum(-1) / np.maximum(used.sum(-1), 1)
    return 10 * np.log10(NR_256QAM.sinr(rate) + 1e-9)


@dataclass
class Delivery:
    """Sums over the scored slots of a drop. Those of different cells add up."""

    throughput_mbps: float
    lost_blocks: int
    blocks: int
    without_forecast_mbps: float | None = None

    def __add__(self, other: "Delivery") -> "Delivery":
        return Delivery(
            self.throughput_mbps + other.throughput_mbps,
            self.lost_blocks + other.lost_blocks,
            self.blocks + other.blocks,
        )


class Blocks(NamedTuple):
    """Of one slot, as [estimate, user]."""

    bits: np.ndarray  # that arrived
    sent: np.ndarray
    lost: np.ndarray


class LinkAdaptation:
    """Runs an outer loop for each user and each estimate. Users report every `period` slots."""

    def __init__(
        self, users: int, ports: int, subbands: int, subband_mhz: float, period: int
    ) -> None:
        elements = subbands * _SYMBOLS * max(1, round(subband_mhz / _SUBCARRIER_MHZ))
        self._tables, self._period = tables(elements, ports), period
        self._offset_db = np.zeros((3, users))
        self._reported_db, self._reported_at = np.full(users, np.nan), np.full(users, -np.inf)

    def send(
        self,
        slot: int,
        sinr: np.ndarray,
        own_view: np.ndarray,
        used: np.ndarray,
        forecast_db: np.ndarray,
        luck: np.ndarray,
    ) -> Blocks:
        """Sends a block to each user that has layers, for each of the three estimates.

        `sinr` is what the users meet and `own_view` what their stations work out, both
        [subband, user, layer]. `used` is [user, layer]. `forecast_db` [user] is NaN where there is
        none, and `luck` [user] is uniform from 0 to 1.
        """
        known, layers, own_db = self._tables, used.sum(-1), _single_db(own_view, used)
        reported_db = np.where(np.isnan(self._reported_db), own_db, self._reported_db)
        forecast_db = np.where(np.isnan(forecast_db), reported_db, forecast_db)
        aimed_db = np.array([own_db, reported_db, forecast_db]) - self._offset_db
        mcs = known.best[layers, _on_grid(aimed_db)]
        sent = mcs >= 0
        lost = sent & (
            luck < known.errors[layers, mcs, _on_grid(self.effective_db(sinr, used, mcs))]
        )
        # Where the MCS is the highest or there is none, the loop would only wind up.
        eases = np.where(sent, mcs < known.best[layers].max(-1), self._offset_db > 0) & (layers > 0)
        self._offset_db += _STEP_DB * np.where(lost, 1, eases * -_TARGET / (1 - _TARGET))
        self._offset_db = self._offset_db.clip(-_WIDEST_OFFSET_DB, _WIDEST_OFFSET_DB)
        due = (layers > 0) & (slot - self._reported_at >= self._period)
        self._reported_db[due], self._reported_at[due] = _single_db(sinr, used)[due], slot
        return Blocks(known.bits[layers, mcs] * (sent & ~lost), sent, lost)

    def effective_db(self, sinr: np.ndarray, used: np.ndarray, mcs: np.ndarray) -> np.ndarray:
        """Returns the exponential effective SINR [..., user] at each `mcs` of that shape."""
        beta = self._tables.beta[mcs]
        exponent = np.where(used, sinr, np.inf).swapaxes(0, 1) / beta[..., None, None]
        least = np.where(used.any(-1), exponent.min((-2, -1)), 0)
        mean = np.exp(least[..., None, None] - exponent).sum((-2, -1)) + 1e-300
        mean /= len(sinr) * np.maximum(used.sum(-1), 1)
        return 10 * np.log10((beta * (least - np.log(mean))).clip(1e-9))
