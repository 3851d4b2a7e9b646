"""Complex values that are stored as two real parts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_datasets.sources.variable import joined

Role = Literal["real", "imaginary", "magnitude", "phase"]

_WORDS: dict[Role, str] = {
    "real": "re real inphase",
    "imaginary": "im imag imaginary q quadrature",
    "magnitude": "mag magnitude amp ampl amplitude abs modulus",
    "phase": "phase angle ang arg phi",
}


def _words(name: str) -> set[str]:
    """H_re, realH and Re(h1) alike."""
    spaced = re.sub(r"([a-z])([A-Z])|([A-Z])([A-Z][a-z])", r"\1\3 \2\4", name)
    return set(re.findall(r"[a-z]+", re.sub(r"in.phase", "inphase", spaced.lower())))


def roles_of(names: Sequence[str]) -> list[Role | None]:
    """What these names say that they hold."""
    words = [_words(name) for name in names]
    known = {role: set(text.split()) for role, text in _WORDS.items()}
    if any("q" in each for each in words):
        known["real"].add("i")
    elif any("r" in each for each in words):
        known["real"].add("r")
        known["imaginary"].add("i")
    return [next((role for role in known if known[role] & each), None) for each in words]


@dataclass(frozen=True)
class Joining:
    """How two parts make a complex value."""

    polar: bool = False
    phase_unit: str | None = None

    def check(self, names: Sequence[str]) -> None:
        """Against what the parts are called."""
        roles, shown = set(roles_of(names)), ", ".join(names[:4])
        require(
            self.polar or not {"magnitude", "phase"} <= roles,
            f"{shown} look like magnitude and phase; add --polar",
        )
        require(
            not (self.polar and {"real", "imaginary"} <= roles),
            f"{shown} look like real and imaginary parts; leave out --polar",
        )

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if not self.polar:
            return joined(first, second)
        require(
            not (first < 0).any(),
            "--polar found a negative magnitude; name the magnitude first, and undo any dB",
        )
        require(
            self.phase_unit or not (abs(second) > 6.3).any(),
            "the phase goes beyond a turn in radians; add --phase-unit deg, or rad if it is "
            "unwrapped",
        )
        with np.errstate(invalid="ignore"):
            return first * np.exp(1j * (np.radians(second) if self.phase_unit == "deg" else second))
