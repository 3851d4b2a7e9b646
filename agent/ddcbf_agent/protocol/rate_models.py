"""What a layer carries at a given SINR. The curves run on numpy arrays and torch tensors alike."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddcbf_agent.support.errors import UserError
from ddcbf_agent.support.toml_file import suggestion


@dataclass(frozen=True)
class RateModel:
    """min(cap, efficiency * log2(1 + SINR / gap)), in bit/s/Hz."""

    name: str
    efficiency: float = 1.0
    gap: float = 1.0
    cap: float = math.inf

    @property
    def highest_sinr(self) -> float:
        """Beyond it, more power is wasted."""
        return self.gap * (2 ** (self.cap / self.efficiency) - 1)

    def rate(self, sinr: Any) -> Any:
        log2 = np.log2 if isinstance(sinr, np.ndarray) else sys.modules["torch"].log2
        return (self.efficiency * log2(1 + sinr / self.gap)).clip(None, self.cap)

    def sinr(self, rate: np.ndarray) -> np.ndarray:
        return self.gap * np.expm1(rate / self.efficiency * math.log(2))


SHANNON = RateModel("shannon")
NR_256QAM = RateModel("nr-256qam", 0.913, 1.45, 7.15)  # a fit to NR's PDSCH at 10% block errors
_MODELS = {model.name: model for model in (SHANNON, NR_256QAM)}


def rate_model_named(name: object) -> RateModel:
    if (key := str(name).strip().lower()) not in _MODELS:
        raise UserError(f"unknown rate model {name!r}; {suggestion(key, list(_MODELS))}")
    return _MODELS[key]
