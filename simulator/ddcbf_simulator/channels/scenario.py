"""What to simulate. The defaults are the paper's."""

import math
import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

from ddcbf_agent.protocol.rate_models import rate_model_named
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.toml_file import check_keys, number_in, read_toml, suggestion
from ddcbf_agent.support.units import DBM_RANGE, NOISE_DBM, POWER_DBM
from ddcbf_datasets import layout


class Deployment(NamedTuple):
    site_distance_m: float
    bs_height_m: float
    min_distance_m: float


# TR 38.901, tables 7.2-1 and 7.2-3.
DEPLOYMENTS = {
    "uma": Deployment(500, 25, 35),
    "umi": Deployment(200, 10, 10),
    "rma": Deployment(1732, 35, 35),
    "rayleigh": Deployment(500, 25, 10),  # it is none of TR 38.901's; see rayleigh.py
}
FULL_RINGS = {7: 1, 19: 2, 37: 3, 61: 4}

_RANGES = {
    "cells": (1, 61),
    "users": (1, 64),
    "drops": (1, layout.MAX_DROPS),
    "slots": (1, layout.MAX_SLOTS),
    "subbands": (1, limits.MAX_SUBBANDS),
    "heard": (1, limits.MAX_USERS),
    "ports": (1, limits.MAX_PORTS),
    "downtilt_deg": (-30.0, 60.0),
    "seed": (0, 2**32 - 1),
    "speed_kmh": (0.0, 500.0),
    "indoor": (0.0, 1.0),
    "site_distance_m": (100.0, 5000.0),
    "carrier_ghz": (0.5, 100.0),
    "bandwidth_mhz": (0.01, 2000.0),
    "slot_ms": (0.001, 1e4),
    "power_dbm": DBM_RANGE,
    "noise_dbm": DBM_RANGE,
    "snr_db": (-30.0, 70.0),
    "cross_db": (-100.0, 30.0),
    "shadowing_db": (0.0, 20.0),
    "path_loss_exponent": (0.0, 6.0),
}


@dataclass(frozen=True)
class Scenario:
    """A field here is a key of a scenario file and an option of `ddcbf-sim record`."""

    cells: int = 7
    users: int = 4
    antennas: str = "8x8"
    drops: int = 20
    slots: int = 50
    speed_kmh: float = 3.0
    indoor: float = 0.0
    seed: int = 0
    model: str = "uma"
    site_distance_m: float | None = None
    carrier_ghz: float = 2.6
    slot_ms: float = layout.SLOT_MS
    power_dbm: float = POWER_DBM
    noise_dbm: float = NOISE_DBM
    subbands: int = 1
    bandwidth_mhz: float = 20.0
    wrap_around: bool | None = None
    heard: int | None = None
    ports: int = 1
    dual_polarised: bool = False
    sectors: bool = False
    downtilt_deg: float | None = None
    rate_model: str = "shannon"
    in_car: bool | None = None
    snr_db: float | None = None
    cross_db: float = 0.0
    shadowing_db: float = 0.0
    path_loss_exponent: float = 0.0

    def __post_init__(self) -> None:
        def settle(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        settle("model", str(self.model).strip().lower())
        if self.model not in DEPLOYMENTS:
            raise UserError(f"unknown model {self.model!r}; {suggestion(self.model, DEPLOYMENTS)}")
        for name, (low, high) in _RANGES.items():
            if (value := getattr(self, name)) is not None:
                settle(name, number_in(value, name, low, high, whole=isinstance(low, int)))
        settle("rate_model", rate_model_named(self.rate_model).name)
        for name in ("dual_polarised", "sectors"):
            require(isinstance(getattr(self, name), bool), f"{name} must be true or false")
        if self.in_car is None:
            settle("in_car", self.model == "rma")
        require(isinstance(self.in_car, bool), "in_car must be true or false")
        require(
            self.model == "rma" or not self.in_car, "only the model rma has cars; leave in_car out"
        )
        self._check_model()
        if self.downtilt_deg is None:
            settle("downtilt_deg", 10.0 * self.sectors)
        settle("antennas", "{}x{}".format(*self.panel))
        if self.wrap_around is None:
            settle("wrap_around", self.cells in FULL_RINGS and self.cells > 7 and not self.sectors)
        require(isinstance(self.wrap_around, bool), "wrap_around must be true or false")
        require(
            not self.wrap_around or self.cells in FULL_RINGS,
            f"wrap-around cannot tile {self.cells} cells; use 7, 19, 37 or 61",
        )
        require(not (self.wrap_around and self.sectors), "sectors do not wrap around; choose one")
        require(
            self.heard is None or self.heard >= self.users,
            f"a station must hear its own {self.users} users; raise heard",
        )
        users = self.cells * self.users
        layout.check_size(self.slots, self.subbands, self.cells, users, self.elements, self.ports)

    def _check_model(self) -> None:
        if self.model == "rayleigh":
            for name in ("indoor", "downtilt_deg", "dual_polarised"):
                require(not getattr(self, name), f"the model rayleigh has no {name}; leave it out")
            return
        require(self.ports in (1, 2, 4), f"ports is {self.ports}; use 1, 2 or 4")
        for name in ("cross_db", "shadowing_db", "path_loss_exponent"):
            require(not getattr(self, name), f"{name} is for the model rayleigh; leave it out")

    @property
    def elements(self) -> int:
        """The antennas of a station."""
        return math.prod(self.panel) * (1 + self.dual_polarised)

    @property
    def panel(self) -> tuple[int, int]:
        """(rows, columns) of positions. A plain count of antennas gives the squarest panel."""
        match = re.fullmatch(
            r"(\d{1,4})(?:[x\u00d7*](\d{1,4}))?", "".join(str(self.antennas).lower().split())
        )
        if not match or not int(match[1]) or (match[2] and not int(match[2])):
            raise UserError(f"antennas is {self.antennas!r}; use ROWSxCOLUMNS, such as 8x8")
        if match[2]:
            return int(match[1]), int(match[2])
        count, odd = divmod(int(match[1]), 1 + self.dual_polarised)
        require(not odd, f"antennas is {self.antennas}; dual polarisation needs an even count")
        rows = max(r for r in range(1, math.isqrt(count) + 1) if count % r == 0)
        return rows, count // rows

    @property
    def deployment(self) -> Deployment:
        usual = DEPLOYMENTS[self.model]
        return usual._replace(site_distance_m=self.site_distance_m or usual.site_distance_m)


KEYS = [field.name for field in fields(Scenario)]

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    # Eight subbands of four resource blocks, cut from a 100 MHz carrier of 46 dBm. A handset has a
    # noise figure of 7 dB.
    "nr": {
        "cells": 3,
        "sectors": True,
        "antennas": "32",
        "dual_polarised": True,
        "ports": 2,
        "carrier_ghz": 3.5,
        "subbands": 8,
        "bandwidth_mhz": 11.52,
        "power_dbm": 28,
        "noise_dbm": -105,
        "slot_ms": 5,
        "rate_model": "nr-256qam",
        "drops": 4,
        "slots": 120,
    },
}


# Benchmarks are snapshots of small arrays.
_RAYLEIGH = {"cells": 3, "users": 2, "antennas": "4", "slots": 1, "drops": 200}


def load_scenario(path: Path | None, **overrides: Any) -> Scenario:
    """The scenario of a TOML file, if any, over its preset and under the `overrides`."""
    table = read_toml(path, "scenario file") if path else {}
    require(table or not path, f"{path} has no keys; add some, or leave out --scenario")
    check_keys(table, ["preset", *KEYS], str(path))
    table |= {key: value for key, value in overrides.items() if value is not None}
    if (preset := str(table.pop("preset", "paper")).strip().lower()) not in PRESETS:
        raise UserError(f"unknown preset {preset!r}; {suggestion(preset, PRESETS)}")
    require(
        not ("snr_db" in table and "noise_dbm" in table),
        "snr_db sets the noise; leave out noise_dbm",
    )
    usual = PRESETS[preset]
    if str(table.get("model")).strip().lower() == "rayleigh":
        usual = _RAYLEIGH | usual | {"dual_polarised": False, "sectors": False}
        usual |= {} if "noise_dbm" in table else {"snr_db": 10}
    return Scenario(**usual | table)
