"""How a radio measures its channels: whom, when, and with what faults."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.csi.tracking.model import DEPTH

PORT_LOSS_DB = 3.0  # the most that a handset's further port may lack, by TS 38.101-1
GAIN_BIAS_DB = 3.0  # the spread of what a stack takes for a handset's power
TARGET_SNR_DB, PATH_LOSS_SHARE = 15.0, 0.8  # of fractional power control


class SoundingTurn(NamedTuple):
    """Who sounds which part of the channel."""

    users: np.ndarray
    ports: slice
    subbands: slice


class Handsets(NamedTuple):
    """What stays the same in all soundings of a user."""

    power: np.ndarray  # [user], as a share of the full one
    bias: np.ndarray  # [user]: the factor on its reported amplitude
    port_gain: np.ndarray  # [user, port], in amplitude
    cell: np.ndarray  # [user]

    def of(self, users: np.ndarray) -> "Handsets":
        return Handsets(*(values[users] for values in self))


class Measured(NamedTuple):
    csi: np.ndarray  # [subband, bs, user, port, antenna]
    gain: np.ndarray  # [bs, user], as reported
    snr: np.ndarray  # [bs, user]; infinite for no error


@dataclass(frozen=True)
class Measuring:
    """Times are in slots, and powers relative to noise over transmit power."""

    period: int = 1
    delay: int = 0  # from measuring to the first request that can use it
    error_variance: float = 0.0
    staggered: bool = False  # whether users take turns within the period
    coherent: bool = True
    timing_turns: float = 0.0  # the largest phase step between subbands from a timing offset
    gain_error_db: float = 0.0
    loose_ports: bool = False
    power_control: bool = False
    reuse_db: float | None = None
    hops: int = 1
    switching: bool = False

    @property
    def exact(self) -> bool:
        return self == Measuring(staggered=self.staggered)

    @property
    def warm_up_slots(self) -> int:
        """The slots until a tracker's history is full."""
        return 0 if self.exact else self.delay + DEPTH * self.period

    def handsets(
        self, gain: np.ndarray, cell: np.ndarray, ports: int, rng: np.random.Generator
    ) -> Handsets:
        """`gain` [user] is that to each user's own `cell`."""
        wanted = self.error_variance * 10 ** (TARGET_SNR_DB / 10) / gain.clip(1e-30)
        share = wanted.clip(1e-6, 1) ** (PATH_LOSS_SHARE * self.power_control)
        bias_db = GAIN_BIAS_DB * rng.normal(size=len(gain)) * self.power_control
        loss_db = PORT_LOSS_DB * rng.random((len(gain), ports)) * self.loose_ports
        loss_db[:, 0] = 0
        return Handsets(share, 10 ** (bias_db / 20), 10 ** (-loss_db / 20), cell)

    def turns(
        self, slot: int, cell: np.ndarray, ports: int, subbands: int
    ) -> Iterator[SoundingTurn]:
        """Those of this slot, for users of these cells. Every entry has one in each period."""
        place = np.arange(len(cell)) if self.reuse_db is None else _places_in(cell)
        hops = min(self.hops, subbands)
        edges = [subbands * hop // hops for hop in range(hops + 1)]
        width = 1 if self.switching else ports
        for hop, port in itertools.product(range(hops), range(0, ports, width)):
            due = (
                slot - place * self.staggered - port - hop * self.period // hops
            ) % self.period == 0
            if due.any():
                yield SoundingTurn(
                    np.flatnonzero(due), slice(port, port + width), slice(*edges[hop : hop + 2])
                )

    def measure(
        self, h: np.ndarray, handsets: Handsets, ports: slice, rng: np.random.Generator
    ) -> Measured:
        """For h [subband, bs, user, port, antenna] of users that sound together."""
        links, each_port = h.shape[1:3], handsets.port_gain[:, ports]
        if self.loose_ports:  # the handset does this, so all stations see the same
            h = h * (each_port * np.exp(2j * np.pi * rng.random(each_port.shape)))[..., None]
        gain = power(h).mean((0, 3, 4))
        error = self.error_variance / handsets.power + np.zeros(links)
        heard, y = h.any(-1, keepdims=True), h
        if self.error_variance:
            noise = rng.standard_normal((*h.shape, 2), np.float32).view(np.complex64)[..., 0]
            y = y + noise * (heard * np.sqrt(error / 2, dtype=np.float32)[..., None, None])
        if self.reuse_db is not None:
            # Each cell's k-th user has the same resource, on a sequence that is not orthogonal.
            place, cell = _places_in(handsets.cell), handsets.cell
            leak = 10 ** (self.reuse_db / 10) * handsets.power / handsets.power[:, None]
            leak *= (place == place[:, None]) & (cell != cell[:, None])
            phases = np.exp(2j * np.pi * rng.random((len(h), *leak.shape)))
            y = y + heard * np.einsum("buv,bnvpm->bnupm", np.sqrt(leak) * phases, h)
            error = error + gain @ leak.T
        offsets = (np.arange(len(h)) - (len(h) - 1) / 2)[:, None, None]
        turns = rng.random(links) * (not self.coherent)
        turns = turns + offsets * rng.uniform(-1, 1, links) * self.timing_turns
        amplitude = 10 ** (self.gain_error_db * rng.normal(size=links) / 20) * handsets.bias
        csi = y * (amplitude * np.exp(2j * np.pi * turns))[..., None, None]
        snr = np.divide(gain, error, out=np.full(links, np.inf), where=error > 0)
        return Measured(csi, gain * amplitude**2, snr)


def _places_in(cell: np.ndarray) -> np.ndarray:
    """[user]: how many users of the same cell come before each."""
    return np.tril(cell == cell[:, None], -1).sum(1)
