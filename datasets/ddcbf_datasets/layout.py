"""The dataset format: its version, its arrays and its limits. See docs/formats.md."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ddcbf_agent.protocol.rate_models import SHANNON, rate_model_named
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.toml_file import number_in
from ddcbf_agent.support.units import DBM_RANGE, NOISE_DBM, POWER_DBM

FORMAT = "ddcbf-dataset"
VERSION = 3
SLOT_MS = 20.0
CAPTURED_RATE_MODEL = "nr-256qam"
SETTINGS = ("power_dbm", "noise_dbm", "slot_ms", "rate_model")  # of a header

MAX_DROPS = 100_000
MAX_SLOTS = 10_000_000
MAX_USERS = 8192
MAX_SLOT_ENTRIES = 1 << 25  # subbands x stations x users x ports x antennas
BLOCK_BYTES = 8 << 20


class Array(NamedTuple):
    axes: str
    unit: str
    dtype: str

    def axes_for(self, dimensions: int) -> str:
        """The port axis is left out where users have one port."""
        return self.axes.replace("port,", "") if dimensions <= self.axes.count(",") else self.axes


ARRAYS = {
    "channels": Array(
        "slot,subband,bs,row,port,antenna", "linear amplitude gain, y = Hw", "complex64"
    ),
    "heard": Array("bs,row", "user index; -1 for an unused row", "int32"),
    "serving": Array("slot,user", "station index; -1 when not served", "int16"),
    "unheard_gain": Array("bs,user", "mean power gain per antenna of links not stored", "float32"),
    "bs_id": Array("bs", "station id", "int64"),
    "user_id": Array("user", "user id", "int64"),
    "bs_position_m": Array("bs,xyz", "m", "float32"),
    "user_position_m": Array("slot,user,xyz", "m", "float32"),
    "leakage_weight": Array("slot,subband,bs,row", "relative to a noise weight of 1", "float32"),
    "power_share": Array("slot,subband,bs,row", "share of the station's power", "float32"),
    "rate": Array("slot,subband,user", "bit/s/Hz", "float32"),
    "state": Array("slot,bs,feature", "the DDPG actor's input", "float32"),
    "action": Array("slot,bs,output", "the DDPG actor's output, 0 to 1", "float32"),
    "reward": Array("slot,bs", "bit/s/Hz", "float32"),
}


@dataclass(frozen=True)
class Header:
    """What holds for every drop. `source` says where the data came from, as JSON.

    `assumed` names what nobody stated, so that a default stands for it: any of `SETTINGS`,
    "serving" for users that are listed cell by cell, and "gain_db" for a capture's path gains.
    """

    power_dbm: float = POWER_DBM
    noise_dbm: float = NOISE_DBM
    slot_ms: float = SLOT_MS
    source: dict[str, Any] = field(default_factory=dict)
    rate_model: str = SHANNON.name
    assumed: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        number_in(float(self.power_dbm), "power_dbm", *DBM_RANGE)
        number_in(float(self.noise_dbm), "noise_dbm", *DBM_RANGE)
        number_in(float(self.slot_ms), "slot_ms", 1e-3, 1e6)
        object.__setattr__(self, "rate_model", rate_model_named(self.rate_model).name)

    def stating(self, **stated: Any) -> "Header":
        """Returns it with these settings, which then no longer count as assumed."""
        assumed = tuple(name for name in self.assumed if name not in stated)
        return replace(self, **stated, assumed=assumed)

    @property
    def subband_mhz(self) -> float:
        """The width of a subband as it was recorded, or 0 if that is not known."""
        if scenario := self.source.get("scenario"):
            return float(scenario["bandwidth_mhz"] / scenario["subbands"])
        return float(self.source.get("subband_mhz", 0))

    @property
    def is_measured(self) -> bool:
        """Whether the channels are a radio's soundings, and not the truth."""
        return bool(self.source.get("error_db", -100) > -100)


def check_size(
    slots: int, subbands: int, stations: int, users: int, antennas: int, ports: int = 1
) -> None:
    """Refuses a drop by its declared size, before any of it is read or made."""
    for name, size, limit in [
        ("slots", slots, MAX_SLOTS),
        ("subbands", subbands, limits.MAX_SUBBANDS),
        ("stations", stations, limits.MAX_STATIONS),
        ("users", users, MAX_USERS),
        ("ports", ports, limits.MAX_PORTS),
        ("antennas", antennas, limits.MAX_ANTENNAS),
        (
            "channel entries a slot",
            subbands * stations * users * ports * antennas,
            MAX_SLOT_ENTRIES,
        ),
    ]:
        require(
            1 <= size <= limit,
            f"a drop of {size:,} {name} is outside the limits (1 to {limit:,}); "
            "check the sizes and the order of the axes",
        )


def blocks(slots: int, slot_shape: tuple[int, ...], start: int = 0) -> list[slice]:
    """Runs of the slots from `start` to `slots`, each small enough to hold as complex128."""
    step = max(1, BLOCK_BYTES // (16 * math.prod(slot_shape)))
    return [slice(first, min(first + step, slots)) for first in range(start, slots, step)]
