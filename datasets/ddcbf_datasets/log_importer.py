"""Merges the stations' logs by slot into a dataset."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.units import channel_scale
from ddcbf_datasets import layout
from ddcbf_datasets.log_reader import Entry, Run, index_logs
from ddcbf_datasets.writer import DatasetWriter, create_dataset, hear_everyone

Slot = list[Entry]  # one for each station

_GAP_STEPS = 8  # usual steps between slots, beyond which a new drop starts
_TURNOVER = 3  # a drop holds up to this many times the users of its fullest slot


def import_logs(
    paths: Sequence[Path], out: Path, source: dict[str, object], given: dict[str, float]
) -> list[str]:
    """Writes `out`, and returns warnings. `given` overrides fields of the header."""
    runs = index_logs(paths)
    require(runs, "the logs hold no requests; record while a radio is sending slots")
    drops, partial = [], 0
    for together in _matched(list(runs.values())):
        numbers = [set(run) for run in together]
        common = sorted(set.intersection(*numbers))
        partial += len(set.union(*numbers)) - len(common)
        drops += _split(common, [[run[number] for run in together] for number in common])
    require(
        drops, f"no slot with users is in the logs of all of stations {list(runs)}; leave some out"
    )
    first = drops[0][0][0].request()
    logged = layout.Header(first.power_dbm, first.noise_dbm, _slot_ms(drops), source)
    with create_dataset(out, replace(logged, **given)) as writer:  # type: ignore[arg-type]
        for slots in drops:
            _write_drop(writer, slots, channel_scale(logged.power_dbm, logged.noise_dbm))
    warnings = [f"{partial:,} slots are missing at some station, and were left out"] * bool(partial)
    if not first.exact:
        warnings.append("the radio called its CSI old or noisy; the dataset treats it as the truth")
    return warnings


def _matched(stations: list[list[Run]]) -> Iterator[list[Run]]:
    """The stations' runs that belong together: in order, or by the clock if the counts differ."""

    def span_s(run: Run) -> tuple[float, float]:
        return run[min(run)].time_s, run[max(run)].time_s

    def overlap_s(one: Run, other: Run) -> float:
        starts, ends = zip(span_s(one), span_s(other))
        return min(ends) - max(starts)

    most = max(stations, key=len)
    for place, run in enumerate(most):
        together = []
        for runs in stations:
            nearest = max(runs, key=lambda other: overlap_s(run, other))
            together.append(
                runs[place]
                if len(runs) == len(most)
                else nearest
                if overlap_s(run, nearest) >= 0
                else {}
            )
        yield together


def _users(slots: list[Slot]) -> set[int]:
    return {user for slot in slots for entry in slot for user in entry.users}


def _split(numbers: list[int], slots: list[Slot]) -> list[list[Slot]]:
    """A drop ends at a gap, a change of size, or when most of its users have been replaced."""
    longest_step = _GAP_STEPS * np.median(np.diff(numbers)) if len(numbers) > 1 else 0
    drops: list[list[Slot]] = []
    seen, fullest, previous = set[int](), 0, (0, list[tuple[int, int]]())
    for number, slot in zip(numbers, slots):
        users, sizes = _users([slot]), [(entry.subbands, entry.antennas) for entry in slot]
        fullest = max(fullest, len(users))
        room = max(fullest, min(_TURNOVER * fullest, limits.MAX_USERS))
        if number - previous[0] > longest_step or sizes != previous[1] or len(seen | users) > room:
            drops.append([])
            seen, fullest = set(), len(users)
        drops[-1].append(slot)
        seen, previous = seen | users, (number, sizes)
    return [drop for drop in drops if _users(drop)]


def _slot_ms(drops: list[list[Slot]]) -> float:
    steps_s = np.concatenate([np.diff([slot[0].time_s for slot in drop]) for drop in drops])
    return max(0.01, round(1e3 * float(np.median(steps_s)), 2)) if len(steps_s) else layout.SLOT_MS


def _write_drop(writer: DatasetWriter, slots: list[Slot], scale: float) -> None:
    ids, first = np.array(sorted(_users(slots))), slots[0]
    require(
        len({entry.subbands for entry in first}) == 1,
        "the stations logged different numbers of subbands; import each group on its own",
    )
    # A smaller array is a larger one whose other antennas reach nobody.
    shape = (first[0].subbands, len(first), len(ids), max(entry.antennas for entry in first))
    layout.check_size(len(slots), *shape)
    drop = writer.add_drop(len(slots), hear_everyone(len(first), len(ids)))
    drop.put(bs_id=np.array([entry.file.bs for entry in first]), user_id=ids)
    for block in layout.blocks(len(slots), shape):
        h = np.zeros((block.stop - block.start, *shape), np.complex64)
        serving = np.full((len(h), len(ids)), -1)
        for time, slot in enumerate(slots[block]):
            for bs, entry in enumerate(slot):
                request = entry.request()
                users = ids.searchsorted(request.roster.ids)
                # Scaling keeps each request's own ratio of power to noise.
                gain = channel_scale(request.power_dbm, request.noise_dbm) / scale
                h[time, :, bs][:, users, : entry.antennas] = request.csi * gain
                served = users[request.roster.rows]
                require(
                    (serving[time, served] < 0).all(),
                    f"station {entry.file.bs} and another serve one user in slot {request.slot}; "
                    "user ids must be network-wide",
                )
                serving[time, served] = bs
        drop.write(block, channels=h, serving=serving)
