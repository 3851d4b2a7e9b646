"""How a real radio falls short of the paper's assumptions, and what more it asks for."""

from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.toml_file import number_in

_RANGES = {
    "csi_age": (0, limits.MAX_CSI_AGE),
    "csi_error_db": (-100.0, 100.0),
    "csi_period": (1, 1000),
    "antenna_budget": (1e-3, 1e4),
    "churn": (0.0, 0.99),
    "heard": (1, limits.MAX_USERS),
    "message_loss": (0.0, 1.0),
    "message_delay": (0, 1000),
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

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if (value := getattr(self, name)) is not None:
                number_in(
                    value, "--" + name.replace("_", "-"), low, high, whole=isinstance(low, int)
                )
        require(
            not (self.fair and self.random_weights),
            "--fair and --random-weights both set the priorities; choose one",
        )

    @property
    def error_variance(self) -> float:
        """Of each CSI entry, at unit power and noise."""
        return 0.0 if self.csi_error_db is None else 10 ** (self.csi_error_db / 10)

    @property
    def exact_csi(self) -> bool:
        return self.csi_age == 0 and self.csi_period == 1 and self.csi_error_db is None

    def antenna_limit(self, antennas: int) -> float | None:
        """The share of a station's power that one antenna may carry."""
        return None if self.antenna_budget is None else self.antenna_budget / antennas

    def measured_slot(self, slot: int) -> int:
        """When the CSI that is used in `slot` was measured; negative while there is none."""
        return (slot - self.csi_age) // self.csi_period * self.csi_period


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


def measure(h: np.ndarray, conditions: Conditions, rng: np.random.Generator) -> np.ndarray:
    """`h` [..., antenna] with estimation noise on each link that is not zero."""
    if not conditions.error_variance:
        return h
    noise = rng.standard_normal((*h.shape, 2), np.float32).view(np.complex64)[..., 0]
    return h + noise * (h.any(-1, keepdims=True) * np.float32(conditions.error_variance / 2) ** 0.5)


def strongest(gain: np.ndarray, own: np.ndarray, count: int) -> np.ndarray:
    """[bs, user]: each station's `own` users, and the strongest by `gain` up to `count` in all."""
    order = np.argsort(-np.where(own, np.inf, gain), kind="stable")
    return own | (np.argsort(order) < count)


def listening(h: np.ndarray, own: np.ndarray, conditions: Conditions) -> np.ndarray:
    """[..., bs, user]: whom each station hears, by the gains of `h` [..., bs, user, antenna]."""
    return strongest(power(h).sum(-1), own, conditions.heard or h.shape[-2])
