"""Sets a lab's own logs or dataset up for a fair comparison with stock RZF."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_agent.tracking.model import DEPTH
from ddcbf_datasets.dataset import Dataset, Drop
from ddcbf_datasets.log_importer import import_logs
from ddcbf_datasets.log_reader import logs_in
from ddcbf_datasets.writer import create_dataset
from ddcbf_simulator.evaluation.runner import Plan
from ddcbf_simulator.radio.conditions import Conditions

_SCORED_SLOTS = 200  # in all drops together, roughly


@contextmanager
def prepared(source: Path) -> Iterator[tuple[Path, Plan, str]]:
    """The dataset to play, how to play it, and that in words."""
    with tempfile.TemporaryDirectory(prefix="ddcbf-") as folder:
        if source.is_dir():
            logs, source = logs_in(source), Path(folder, "logs.h5")
            import_logs(logs, source, {}, {})
        with Dataset(source) as dataset:
            error_db = dataset.header.source.get("error_db")
            if error_db is None:
                conditions = Conditions(soundings=True)
                how = "the channels count as the truth, and get a stack's soundings, as --soundings"
            else:
                _write_rounds(dataset, source := Path(folder, "rounds of soundings.h5"))
                conditions = Conditions(
                    soundings=True, sounding_period=1, sounding_error_db=error_db, measured=True
                )
                conditions = replace(
                    conditions, sounding_timing=0, sounding_gain_db=0, sounding_coherent=True
                )
                how = "beams are scored on each user's next sounding, so all CSI is a period old"
        with Dataset(source) as dataset:
            slots = [drop.slots for drop in dataset]
            period = conditions.measuring(dataset.header.slot_ms).period
        skip = min(DEPTH * period, max(slots) // 2)
        every = max(1, sum(max(0, count - skip) for count in slots) // _SCORED_SLOTS)
        yield source, Plan(conditions, skip=skip, every=every), how


def _period(drop: Drop) -> int:
    """The usual slots from one measurement of a link to the next; 0 if there is no second."""
    changes: list[np.ndarray] = []
    for block in drop.blocks()[:50]:
        h = drop.read("channels", slice(max(0, block.start - 1), block.stop))[:, 0]
        changes += (
            list((h[1:] != h[:-1]).reshape(len(h) - 1, *h.shape[1:3], -1).any(-1))
            if len(h) > 1
            else []
        )
    links = np.reshape(changes, (len(changes), drop.stations * drop.rows)).T
    gaps = np.concatenate([np.diff(np.flatnonzero(link)) for link in links])
    return int(np.median(gaps)) if len(gaps) else 0


def _write_rounds(dataset: Dataset, out: Path) -> None:
    """Keeps one slot of each round of soundings, so that every slot has new ones."""
    periods = [_period(drop) for drop in dataset]
    require(any(periods), "no user was measured three times in one run; record for longer")
    slot_ms = dataset.header.slot_ms * float(np.median([each for each in periods if each]))
    with create_dataset(out, replace(dataset.header, slot_ms=slot_ms)) as writer:
        for drop, period in zip(dataset, periods):
            if not period:
                continue
            kept = range(period - 1, drop.slots, period)
            rounds = writer.add_drop(len(kept), drop.heard)
            for place, slot in enumerate(kept):
                arrays = {
                    name: drop.read(name, slice(slot, slot + 1)) for name in ("channels", "serving")
                }
                rounds.write(slice(place, place + 1), **arrays)
