"""Plays one setting at several values, as for a paper's curve."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.toml_file import number_in, suggestion
from ddcbf_datasets.dataset import Dataset
from ddcbf_datasets.summary import measure
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.radio.conditions import RANGES

MOST_VALUES = 64
_LABELS = {
    "snr-db": "median own-link SNR at one antenna (dB)",
    "power-dbm": "power of a station on a subband (dBm)",
    "load-mbps": "load offered to each cell (Mbit/s)",
}
_NAMES = list(_LABELS | {name.replace("_", "-"): "" for name in RANGES})


@dataclass(frozen=True)
class Sweep:
    name: str  # as an option is written, without its dashes
    values: list[float]

    @classmethod
    def parse(cls, text: str) -> "Sweep":
        """Takes NAME=FIRST:LAST:STEP, with both ends, or NAME=A,B,C."""
        name, _, numbers = (part.strip() for part in text.replace("\u2212", "-").partition("="))
        if (name := name.lower().lstrip("-").replace("_", "-")) not in _NAMES:
            raise UserError(f"--sweep cannot vary {name!r}; {suggestion(name, _NAMES)}")
        form = f"--sweep is {text!r}; write {name}=FIRST:LAST:STEP, or {name}=A,B,C"
        try:
            values = list(
                map(float, re.split(r"\s*:\s*" if ":" in numbers else r"[\s,;]+", numbers))
            )
        except ValueError:
            raise UserError(form) from None
        require(all(map(math.isfinite, values)), form)
        if ":" in numbers:
            require(len(values) == 3 and values[2], form)
            first, last, step = values
            require(
                0 <= (steps := (last - first) / step) < MOST_VALUES
                and abs(steps - round(steps)) < 1e-6,
                f"--sweep must go from {first:g} to {last:g} in under {MOST_VALUES} whole steps, "
                f"and its step is {step:g}; write {name}=FIRST:LAST:STEP",
            )
            values = np.linspace(first, last, round(steps) + 1).round(9).tolist()
        require(len(values) <= MOST_VALUES, f"--sweep has over {MOST_VALUES} values; give fewer")
        return cls(name, list(dict.fromkeys(value + 0.0 for value in values)))

    @property
    def label(self) -> str:
        return _LABELS.get(self.name, f"--{self.name}")

    def plans(self, plan: EvaluationPlan, dataset: Dataset) -> dict[float, EvaluationPlan]:
        """Returns the plan for each value."""
        if self.name == "load-mbps":
            return {
                it: replace(plan, load_mbps=number_in(it, "--load-mbps", 1e-3, 1e5))
                for it in self.values
            }
        key, values = self.name.replace("-", "_"), self.values
        if self.name == "snr-db":
            snr_db = measure(dataset).own_snr_db
            require(
                snr_db.size,
                f"no user of {dataset.path} has a link to its station; check its import",
            )
            level_dbm = float(np.median(snr_db)) + dataset.header.noise_dbm
            key, values = (
                "noise_dbm",
                [level_dbm - number_in(it, "snr-db", -100, 100) for it in values],
            )
        changed = (replace(plan.conditions, **{key: value}) for value in values)  # type: ignore[arg-type]
        return {value: replace(plan, conditions=it) for value, it in zip(self.values, changed)}
