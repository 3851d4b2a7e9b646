"""The agents as a precoder inside Sionna's own system-level loop."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sionna.phy.ofdm import PrecodedChannel

from ddcbf_agent import Actor, Station
from ddcbf_agent.protocol.sounding import EXACT_SNR_DB
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.toml_file import number_in


class AgentPrecodedChannel(PrecodedChannel):
    """Stands in for `RZFPrecodedChannel`. Each call is the next slot of the same networks.

    `h_hat` was measured `csi_age` calls ago, with errors of variance `csi_error`. One set of beams
    serves `subcarriers` of them, and all symbols of the slot.
    """

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        *,
        actor: str | Path | None = None,
        csi_age: int = 0,
        csi_error: float = 0.0,
        subcarriers: int = 12,
        rate_model: str = "nr-256qam",
        **block: Any,
    ) -> None:
        super().__init__(resource_grid, stream_management, **block)
        self._actor, self._rate_model = Actor(actor), rate_model
        self._age = number_in(csi_age, "csi_age", 0, 1000, whole=True)
        self._error = number_in(csi_error, "csi_error", 0, 1e30)
        self._width = number_in(subcarriers, "subcarriers", 1, 1 << 20, whole=True)
        self.reset()

    def reset(self) -> None:
        """Call it when the topology is drawn anew."""
        self._networks: dict[int, list[Station]] = {}
        self._slot = self._age

    def call(
        self, h: torch.Tensor, tx_power: Any, h_hat: torch.Tensor | None = None, alpha: Any = 0.0
    ) -> torch.Tensor:
        """The arguments and the result are Sionna's. `alpha` is a subcarrier's noise in watts.

        Streams with no `tx_power` are not scheduled. A station shares the sum out as it sees fit.
        """
        noise_w = float(torch.as_tensor(alpha, dtype=torch.float64).mean())
        require(noise_w > 0, "pass the noise power on a subcarrier, in watts, as alpha")
        (batch, _, _, stations, antennas, symbols, size) = h.shape
        streams = self._stream_management.num_streams_per_tx
        power = torch.as_tensor(tx_power).detach().cpu().numpy().astype(float)
        power = power.reshape(power.shape + (1,) * (5 - power.ndim))
        power = np.broadcast_to(power, (batch, stations, streams, symbols, size))
        subbands = -(-size // self._width)
        first = (size - 1 - (subbands - 1) * self._width) // 2  # evenly spaced, and centred
        csi = (h if h_hat is None else h_hat)[..., 0, first :: self._width].detach().cpu().numpy()
        nearest = ((np.arange(size) - first + self._width // 2) // self._width).clip(
            0, subbands - 1
        )
        g = np.zeros((batch, stations, symbols, size, antennas, streams), np.complex64)
        for item in range(batch):
            w = self._beams(item, csi[item], power[item], noise_w)[:, nearest]
            # Where only some of the slot's streams are scheduled, they get the others' power too.
            shares, on = (abs(w) ** 2).sum(2)[:, None], power[item].transpose(0, 2, 3, 1) > 0
            factor = power[item].sum(1) * shares.sum(-1) / ((shares * on).sum(-1) + 1e-30)
            g[item] = w[:, None] * (np.sqrt(factor)[..., None] * on)[..., None, :]
        self._slot += 1
        return self.compute_effective_channel(
            h, torch.as_tensor(g, dtype=self.cdtype, device=h.device)
        )

    def _beams(self, item: int, csi: np.ndarray, power: np.ndarray, noise_w: float) -> np.ndarray:
        """Unit-power [bs, subband, antenna, stream] from [user, port, bs, antenna, subband]."""
        (users, _, count, antennas, subbands) = csi.shape
        own = self._stream_management.precoding_ind
        if item not in self._networks:
            self._networks[item] = [
                Station(bs, self._actor, rate_model=self._rate_model) for bs in range(count)
            ]
        w, messages = np.zeros((count, subbands, antennas, power.shape[1]), complex), []
        for station in self._networks[item]:
            bs, spent_w = station.bs, power[station.bs].sum(0)
            gain = np.maximum((abs(csi[:, :, bs].astype(complex)) ** 2).mean((1, 2, 3)), 1e-300)
            snr_db = (
                10 * np.log10(np.maximum(gain / self._error - 1, 0.01)).clip(None, 20)
                if self._error
                else np.full(users, EXACT_SNR_DB)
            )
            station.sound(self._slot - self._age, csi[:, :, bs], range(users), snr_db=snr_db)
            on = power[bs].any((1, 2)).reshape(len(own[bs]), -1)
            power_w = spent_w[spent_w > 0].mean() if on.any() else noise_w
            decision, message = station.decide(
                self._slot,
                serve=own[bs][on.any(1)],
                layers=on.sum(1)[on.any(1)],
                power_dbm=30 + 10 * math.log10(power_w),
                noise_dbm=30 + 10 * math.log10(noise_w),
            )
            streams = np.flatnonzero(on & (gain[own[bs]] > 1e-300)[:, None])
            if len(streams):
                w[bs][..., streams] = decision.w.mT / math.sqrt(power_w)
            messages.append(message)
        for station in self._networks[item]:
            for message in messages:
                station.receive(message)
        return w
