"""Merges the stations' logs by slot into a dataset."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.units import channel_scale
from ddcbf_datasets import layout
from ddcbf_datasets.logs.log_pairing import Slot, paired
from ddcbf_datasets.logs.log_reader import index_logs, lone_soundings
from ddcbf_datasets.logs.sounding_importer import error_of, import_soundings
from ddcbf_datasets.writer import DatasetWriter, create_dataset, hear_everyone

_GAP_STEPS = 8  # usual steps between slots, beyond which a new drop starts
_TURNOVER = 3  # a drop holds up to this many times the users of its fullest slot


def import_logs(
    paths: Sequence[Path],
    out: Path,
    source: dict[str, object],
    given: dict[str, Any],
    align_clocks: bool = False,
) -> list[str]:
    """Writes `out`, and returns warnings. `given` overrides fields of the header."""
    runs = index_logs(paths)
    if not runs:
        file, soundings = lone_soundings(paths)
        import_soundings(soundings, out, replace(file.header(), source=source, **given), file.bs)
        return []
    common = list(paired(list(runs.values()), align_clocks))
    drops = [drop for run in common for drop in _split(list(run), list(run.values()))]
    require(
        drops,
        f"stations {list(runs)} logged no slot with users at the same time, so these are different "
        "runs; leave some logs out, or add --align-clocks if the machines' clocks differ",
    )
    partial = max(sum(map(len, each)) for each in runs.values()) - sum(map(len, common))
    entry = drops[0][0][0]
    first, _ = entry.read()
    errors = [error_of(each.place.read(), each.row) for each in entry.sounded] or [first.csi_error]
    error = np.median(errors) * channel_scale(first.power_dbm, first.noise_dbm) ** 2
    source = source | {"error_db": float(10 * np.log10(np.clip(error, 1e-10, 1e10)))}
    logged = layout.Header(
        first.power_dbm, first.noise_dbm, _slot_ms(common), source, entry.file.rate_model
    )
    with create_dataset(out, replace(logged, **given), private=True) as writer:
        for slots in drops:
            _write_drop(writer, slots, channel_scale(logged.power_dbm, logged.noise_dbm))
    return [f"{partial:,} slots are missing at some station, and were left out"] * bool(partial)


def _users(slots: list[Slot]) -> set[int]:
    return {user for slot in slots for it in slot for entry in it.groups for user in entry.users}


def _split(numbers: list[int], slots: list[Slot]) -> list[list[Slot]]:
    """A drop ends at a gap, a change of size, or when most of its users have been replaced."""
    longest_step = _GAP_STEPS * np.median(np.diff(numbers)) if len(numbers) > 1 else 0
    drops: list[list[Slot]] = []
    seen, fullest, previous = set[int](), 0, (0, list[tuple[int, int]]())
    for number, slot in zip(numbers, slots):
        users, sizes = _users([slot]), [entry.shape[::2] for entry in slot]
        fullest = max(fullest, len(users))
        room = max(fullest, min(_TURNOVER * fullest, limits.MAX_USERS))
        if number - previous[0] > longest_step or sizes != previous[1] or len(seen | users) > room:
            drops.append([])
            seen, fullest = set(), len(users)
        drops[-1].append(slot)
        seen, previous = seen | users, (number, sizes)
    return [drop for drop in drops if _users(drop)]


def _slot_ms(runs: list[dict[int, Slot]]) -> float:
    """The time from one request to the next, which is a dataset's slot."""
    steps = np.concatenate([np.diff(list(run)) for run in runs])
    if not len(steps):
        return layout.SLOT_MS
    if slot_ms := next(iter(runs[0].values()))[0].file.clock.slot_ms:
        return slot_ms * float(np.median(steps))
    steps_s = np.concatenate([np.diff([slot[0].time_s for slot in run.values()]) for run in runs])
    return max(0.01, round(1e3 * float(np.median(steps_s)), 2))


def _write_drop(writer: DatasetWriter, slots: list[Slot], scale: float) -> None:
    ids, first = np.array(sorted(_users(slots))), slots[0]
    require(
        len({entry.shape[0] for entry in first}) == 1,
        "the stations logged different numbers of subbands; import each group on its own",
    )
    # A smaller array is a larger one whose other antennas reach nobody.
    subbands, ports, antennas = np.max(
        [entry.shape for slot in slots for entry in slot], 0
    ).tolist()
    shape = (subbands, len(first), len(ids), ports, antennas)
    layout.check_size(len(slots), *shape[:3], antennas, ports)
    drop = writer.add_drop(len(slots), hear_everyone(len(first), len(ids)))
    drop.put(bs_id=np.array([entry.file.bs for entry in first]), user_id=ids)
    for block in layout.blocks(len(slots), shape):
        h = np.zeros((block.stop - block.start, *shape), np.complex64)
        serving = np.full((len(h), len(ids)), -1)
        for time, slot in enumerate(slots[block]):
            for bs, entry in ((bs, it) for bs, last in enumerate(slot) for it in last.groups):
                request, csi = entry.read()
                users = ids.searchsorted(entry.users)
                # Scaling keeps each request's own ratio of power to noise.
                gain = channel_scale(request.power_dbm, request.noise_dbm) / scale
                h[time, :, bs][:, users, : csi.shape[2], : csi.shape[3]] = csi * gain
                served = users[np.isin(entry.users, request.serve)]
                require(
                    np.isin(serving[time, served], [-1, bs]).all(),
                    f"station {entry.file.bs} and another serve one user in slot {request.slot}; "
                    "user ids must be network-wide",
                )
                serving[time, served] = bs
        drop.write(block, channels=h, serving=serving)
