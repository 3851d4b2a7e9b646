"""What to play, and which slots of it to score."""

import math
from dataclasses import dataclass, field, replace

from ddcbf_agent.support.errors import require
from ddcbf_datasets.dataset import Dataset
from ddcbf_datasets.importing.assumptions import require_slot_length
from ddcbf_simulator.evaluation.agents import Agent
from ddcbf_simulator.evaluation.methods import SolverEffort
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.queues import least_scored_slots
from ddcbf_simulator.radio.topology import NEIGHBOURS

# On the 5G preset the agents are within 2% of their settled rate after this many soundings.
LEAST_SOUNDINGS = 10
_MOST_SKIPPED = 0.75  # of a drop


@dataclass(frozen=True)
class EvaluationPlan:
    """What to play. Slots `skip`, `skip + every` and so on are scored; actors play all slots."""

    conditions: Conditions = field(default_factory=Conditions)
    agents: dict[str, Agent] = field(default_factory=lambda: {"actor": Agent()})  # by row
    effort: SolverEffort = field(default_factory=SolverEffort)
    skip: int = 0
    every: int = 1
    seed: int = 0
    neighbours: int = NEIGHBOURS
    link_level: bool = False
    load_mbps: float | None = None  # of files, offered to each cell; None is full buffers
    subband_mhz: float = math.nan  # which those two need
    explained: str = ""  # the method whose first drop is explained user by user
    timing: str = ""  # of a run over sockets, in words

    @property
    def closed_loop(self) -> bool:
        """Whether who is offered, or at what priority, follows from the rates so far."""
        return bool(self.load_mbps) or self.conditions.fair

    def scores(self, slot: int) -> bool:
        return slot >= self.skip and (slot - self.skip) % self.every == 0

    def after_warm_up(self, dataset: Dataset, remedy: str) -> "EvaluationPlan":
        """Returns it with the slots skipped in which trackers are still learning the channels."""
        measuring = self.conditions.measuring(dataset.header.slot_ms)
        if measuring.exact or dataset[0].is_static():
            return self
        slots = max(drop.slots for drop in dataset)
        skip = min(measuring.warm_up_slots, int(slots * _MOST_SKIPPED))
        least = measuring.delay + LEAST_SOUNDINGS * measuring.period
        slot_ms = self.conditions.slot_ms or dataset.header.slot_ms
        require(
            skip >= least,
            f"a drop of {slots} slots ({slots * slot_ms:.4g} ms) is too short: a tracker needs "
            f"{LEAST_SOUNDINGS} soundings to settle, so drops need "
            f"{math.ceil(least / _MOST_SKIPPED):,} slots; {remedy}",
        )
        return replace(self, skip=skip)

    def check(self, dataset: Dataset) -> None:
        self.conditions.check(dataset, timed=bool(self.timing))
        require(
            self.conditions.exact_csi or not dataset.header.is_measured,
            f"{dataset.path} holds a radio's soundings, and not how the channels moved between "
            "them; use `ddcbf-sim assess`, or leave out the options for old or noisy CSI",
        )
        delay = self.conditions.measuring(dataset.header.slot_ms).delay * (
            not dataset[0].is_static()
        )
        slots = max(drop.slots for drop in dataset)
        require(
            any(t >= delay for t in range(self.skip, slots, self.every)),
            f"none of the {slots} slots of a drop would be scored; lower --skip or the CSI's age",
        )
        if self.load_mbps:
            self._check_traffic(dataset)

    def least_slots(self, dataset: Dataset, load_mbps: float) -> int:
        """Returns how long a drop must be to show files of that load."""
        slot_ms = self.conditions.slot_ms or dataset.header.slot_ms
        return self.skip + least_scored_slots(load_mbps, slot_ms)

    def _check_traffic(self, dataset: Dataset) -> None:
        assert self.load_mbps
        conditions, slots = self.conditions, min(drop.slots for drop in dataset)
        require(
            not (conditions.churn or conditions.random_weights or conditions.fair),
            "with --traffic ftp a fair scheduler says who is served, and at what priority; "
            "leave out --churn, --random-weights and --fair",
        )
        if not conditions.slot_ms:
            require_slot_length(dataset, "that sets how many files come in one")
        needed = self.least_slots(dataset, self.load_mbps)
        slot_ms = conditions.slot_ms or dataset.header.slot_ms
        require(
            slots >= needed,
            f"a drop of {slots} slots is too short for files of 0.5 MB at {self.load_mbps:g} "
            f"Mbit/s a cell; it must have at least {needed:,} slots, "
            f"or {needed * slot_ms / 1e3:.3g} s",
        )
