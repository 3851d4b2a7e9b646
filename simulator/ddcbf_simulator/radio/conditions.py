"""How a real radio falls short of the paper's assumptions, and what more it asks for."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ddcbf_agent.protocol.rate_models import rate_model_named
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.toml_file import check_keys, number_in, read_toml, suggestion
from ddcbf_agent.support.units import DBM_RANGE
from ddcbf_datasets.dataset import Dataset
from ddcbf_datasets.importing.assumptions import require_plausible, require_slot_length
from ddcbf_simulator.radio.measuring import Measuring

_SOUNDING_PERIOD_MS = 20

RANGES: dict[str, tuple[float, float]] = {
    "power_dbm": DBM_RANGE,
    "noise_dbm": DBM_RANGE,
    "csi_age": (0, 1000),
    "csi_error_db": (-100.0, 100.0),
    "csi_period": (1, 1000),
    "antenna_budget": (1e-3, 1e4),
    "churn": (0.0, 0.99),
    "heard": (1, limits.MAX_USERS),
    "message_loss": (0.0, 1.0),
    "message_delay": (0, 1000),
    "sounding_period": (1, 1000),
    "sounding_delay": (0, 1000),
    "sounding_error_db": (-100.0, 100.0),
    "sounding_timing": (0.0, 0.5),
    "sounding_gain_db": (0.0, 10.0),
    "sounding_reuse_db": (-60.0, 0.0),
    "sounding_hops": (1, 64),
    "calibration_error_db": (-100.0, 0.0),
    "slot_ms": (1e-3, 1e6),
    "outside_db": (-30.0, 60.0),
    "max_layers": (1, limits.MAX_ANTENNAS),
}

_SWEPT = ("power_dbm", "noise_dbm")
# What `--radio` sets. docs/stack.md says which stacks have these faults.
_HARDWARE = {"soundings": True, "calibration_error_db": -20.0, "feedback": True}
_HARDWARE |= dict.fromkeys(
    ["sounding_loose_ports", "sounding_no_snr", "sounding_power_control"], True
)
RADIOS: dict[str, dict[str, Any]] = {
    "ideal": {"soundings": True},
    "lab": _HARDWARE | {"own_only": True},
    "field": _HARDWARE | {"sounding_reuse_db": -12.0, "outside_db": 15.0},
}


@dataclass(frozen=True)
class Conditions:
    """The defaults are the paper's ideal radio. `options.py` describes each field."""

    csi_age: int = 0
    csi_error_db: float | None = None
    csi_period: int = 1
    antenna_budget: float | None = None
    churn: float = 0.0
    random_weights: bool = False
    fair: bool = False
    heard: int | None = None
    message_loss: float = 0.0
    message_delay: int = 0
    soundings: bool = False
    sounding_period: int | None = None
    sounding_delay: int = 1
    sounding_error_db: float = 14.0
    sounding_timing: float = 0.04
    sounding_gain_db: float = 0.5
    sounding_coherent: bool = False
    sounding_loose_ports: bool = False
    sounding_no_snr: bool = False
    sounding_power_control: bool = False
    sounding_reuse_db: float | None = None
    sounding_hops: int = 1
    sounding_switching: bool = False
    calibration_error_db: float | None = None
    own_only: bool = False
    outside_db: float | None = None
    feedback: bool = False
    max_layers: int | None = None
    slot_ms: float | None = None
    rate_model: str | None = None
    power_dbm: float | None = None  # these two replace a dataset's in a sweep
    noise_dbm: float | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in RANGES.items():
            if (value := getattr(self, name)) is not None:
                option, whole = "--" + name.replace("_", "-"), isinstance(low, int)
                object.__setattr__(self, name, number_in(value, option, low, high, whole=whole))
        require(
            not (self.fair and self.random_weights),
            "--fair and --random-weights both set the priorities; choose one",
        )
        if self.rate_model is not None:
            rate_model_named(self.rate_model)
        for field in fields(self):
            option = "--" + field.name.replace("_", "-")
            changed = (value := getattr(self, field.name)) != field.default
            if field.default is False:
                require(isinstance(value, bool), f"{field.name} is {value!r}; use true or false")
            if changed and field.name.startswith(("sounding_", "feedback")):
                require(self.soundings, f"{option} needs --soundings")
            if changed and field.name.startswith("csi_"):
                require(
                    not self.soundings, f"with --soundings, use the --sounding options for {option}"
                )

    @classmethod
    def of_radio(cls, name: str | None, **given: Any) -> "Conditions":
        """Returns those of one of `RADIOS` or of a TOML file, under the `given` ones."""
        if name is None or name.strip().lower() in RADIOS:
            return cls(**(RADIOS[name.strip().lower()] if name else {}) | given)
        if not (name.lower().endswith(".toml") or Path(name).is_file()):
            raise UserError(
                f"unknown radio {name!r}; {suggestion(name, RADIOS)} Or name a TOML file"
            )
        table = read_toml(Path(name), "radio file")
        require(table, f"{name} has no keys; add some, or leave out --radio")
        check_keys(
            table, ["radio", *(it.name for it in fields(cls) if it.name not in _SWEPT)], name
        )
        usual = str(table.pop("radio", "")).strip().lower()
        require(
            usual in ("", *RADIOS), f"{name}: radio is {usual!r}; use one of {', '.join(RADIOS)}"
        )
        try:
            return cls(**RADIOS.get(usual, {}) | table | given)
        except UserError as error:
            raise UserError(f"{name}: {error}") from None

    @property
    def exact_csi(self) -> bool:
        return not self.soundings and self.measuring(1).exact

    def check(self, dataset: Dataset, timed: bool = False) -> None:
        """Refuses a dataset on which a figure under these conditions would rest on a bad guess.

        If the play is `timed`, the slot's length matters even with a period that is given in slots.
        """
        require_plausible(dataset, snr_is_set=self.noise_dbm is not None)
        periodic = timed or self.feedback or not self.sounding_period
        if self.soundings and periodic and not (self.slot_ms or dataset[0].is_static()):
            require_slot_length(dataset, "that sets how far users move between soundings")

    def measuring(self, slot_ms: float) -> Measuring:
        """Returns how CSI is measured, where the dataset says that a slot lasts `slot_ms`."""
        if not self.soundings:
            error = 0.0 if self.csi_error_db is None else 10 ** (self.csi_error_db / 10)
            return Measuring(self.csi_period, self.csi_age, error)
        return Measuring(
            self.sounding_period or max(1, round(_SOUNDING_PERIOD_MS / (self.slot_ms or slot_ms))),
            self.sounding_delay,
            10 ** (self.sounding_error_db / 10),
            staggered=True,
            coherent=self.sounding_coherent,
            timing_turns=self.sounding_timing,
            gain_error_db=self.sounding_gain_db,
            loose_ports=self.sounding_loose_ports,
            power_control=self.sounding_power_control,
            reuse_db=self.sounding_reuse_db,
            hops=self.sounding_hops,
            switching=self.sounding_switching,
        )

    def antenna_limit(self, antennas: int) -> float | None:
        """The share of a station's power that one antenna may carry."""
        return None if self.antenna_budget is None else self.antenna_budget / antennas


def draw_schedule(
    conditions: Conditions, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """True where a user is scheduled."""
    return rng.random(shape) >= conditions.churn


def draw_weights(
    conditions: Conditions, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Priorities: ones, or log-uniform from 0.1 to 1."""
    return 10 ** (rng.uniform(-1, 0, shape) * (conditions.random_weights or conditions.fair))


def strongest(gain: np.ndarray, own: np.ndarray, count: int) -> np.ndarray:
    """[bs, user]: each station's `own` users, and the strongest by `gain` up to `count` in all."""
    order = np.argsort(-np.where(own, np.inf, gain), kind="stable")
    return own | (np.argsort(order) < count)


def listening(gain: np.ndarray, own: np.ndarray, conditions: Conditions) -> np.ndarray:
    """[..., bs, user]: whom each station hears, by `gain` of that shape."""
    return own if conditions.own_only else strongest(gain, own, conditions.heard or gain.shape[-1])
