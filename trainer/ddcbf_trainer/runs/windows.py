"""Splits datasets into training and held-out parts, and reads short windows of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_datasets.dataset import Dataset

HELD_OUT_SHARE = 0.1
MAX_HELD_OUT_DROPS = 8
_HELD_OUT_USERS = 600


@dataclass(frozen=True)
class Span:
    """The slots of one drop that a part of the split may read."""

    dataset: Dataset
    drop: int
    slots: range

    @property
    def is_rayleigh(self) -> bool:
        return bool(self.dataset.header.source.get("scenario", {}).get("model") == "rayleigh")


@dataclass(frozen=True)
class Window:
    """One network over a few slots, at unit power and noise."""

    h: np.ndarray  # [slot, bs, row, antenna]
    heard: np.ndarray  # [bs, row]
    serving: np.ndarray  # [slot, user]
    unheard_gain: np.ndarray  # [bs, user]
    panel: tuple[int, int] | None

    @property
    def complete(self) -> bool:
        return self.heard.shape[1] == self.serving.shape[1]


def split(datasets: Sequence[Dataset]) -> tuple[list[Span], list[Span]]:
    """Training and held-out spans: each dataset's last drops, or last slots if it has one drop."""
    training, held_out = [], []
    for dataset in datasets:
        spans = [Span(dataset, index, range(drop.slots)) for index, drop in enumerate(dataset)]
        if len(spans) > 1:
            most = MAX_HELD_OUT_DROPS
            if len(spans[0].slots) == 1:  # snapshots are quick to score, and each says little
                most = max(most, _HELD_OUT_USERS // dataset[0].users)
            count = min(most, max(1, round(HELD_OUT_SHARE * len(spans))))
            training += spans[:-count]
            held_out += spans[-count:]
            continue
        slots = spans[0].slots
        require(
            len(slots) > 1,
            f"{dataset.path} has one drop of one slot, which leaves nothing to validate on; "
            "give more slots or drops",
        )
        count = max(1, round(2 * HELD_OUT_SHARE * len(slots)))
        training.append(replace(spans[0], slots=slots[:-count]))
        held_out.append(replace(spans[0], slots=slots[-count:]))
    return training, held_out


def read_window(span: Span, length: int, rng: np.random.Generator) -> Window:
    """Returns `length` slots on one subband and port. A shorter span is played to and fro."""
    drop, available = span.dataset[span.drop], min(length, len(span.slots))
    first = span.slots.start + int(rng.integers(len(span.slots) - available + 1))
    slots, subband = slice(first, first + available), int(rng.integers(drop.subbands))
    order = np.pad(np.arange(available), (0, length - available), "reflect")
    heard, h = drop.heard, drop.read("channels", slots)[:, subband]
    if not drop.complete and (drop.rows == drop.users or heard.min() < 0):
        heard = np.tile(np.arange(drop.users), (drop.stations, 1))
        h = drop.channels(slots)[:, subband]
    h = h[..., 0, :] if drop.ports > 1 else h
    return Window(
        h=h[order] * np.float32(span.dataset.scale),
        heard=heard.astype(np.int64),
        serving=drop.serving(slots)[order],
        unheard_gain=drop.unheard_gain() * span.dataset.scale**2,
        panel=drop.panel,
    )
