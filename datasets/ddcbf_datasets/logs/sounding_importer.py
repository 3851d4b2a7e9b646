"""Soundings that came with no requests, from a capture or a log, as a dataset."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ddcbf_agent.capture.soundings import Assumptions
from ddcbf_agent.csi.tracking import compiled
from ddcbf_agent.csi.tracking.link import Link, Sample
from ddcbf_agent.protocol.sounding import Sounding, parse_sounding
from ddcbf_agent.support.errors import note, require, tell, warn
from ddcbf_agent.support.units import channel_scale
from ddcbf_datasets import layout
from ddcbf_datasets.logs.logged_table import reports_in
from ddcbf_datasets.writer import DatasetWriter, create_dataset, hear_everyone

_SILENCE_MS, _LONGEST_MS = 1000, 20_000  # either ends a stretch
_LARGEST_BYTES = 128 << 20
_MOST_USERS = 64
_MISSED_SOUNDINGS = 8  # after which a user has left


class Stretch:
    """One station's soundings of one width, with no long silence, in the order of their times."""

    def __init__(self, soundings: list[Sounding]) -> None:
        width = Counter(each.shape[1:] for each in soundings).most_common(1)[0][0]
        kept = [each for each in soundings if each.shape[1:] == width]
        if odd := len(soundings) - len(kept):
            warn(
                f"{odd:,} soundings lack {width[0]} antennas and {width[1]} subbands, and were "
                "left out"
            )
        self.soundings = sorted(kept, key=lambda each: each.time)
        times = defaultdict(set)
        for sounding in self.soundings:
            for user in sounding.users:
                times[user, sounding.first_port, sounding.first_subband].add(sounding.time)
        self.periods = dict.fromkeys(sorted(key[0] for key in times), 0)  # 0 for one sounding
        for (user, _, _), each in times.items():
            if len(each) > 1:
                self.periods[user] = int(statistics.median_low(np.diff(sorted(each))))

    def times(self, step: int) -> range:
        return range(self.soundings[0].time, self.soundings[-1].time + step, step)

    def steps(self, step: int) -> Iterator[tuple[int, list[Sounding], list[int]]]:
        """Each of `times`, what has been sounded since the one before, and who is present."""
        waiting = list(reversed(self.soundings))
        newest: dict[int, int] = {}
        longest = max(step, *self.periods.values())
        for time in self.times(step):
            news = []
            while waiting and waiting[-1].time <= time:
                news.append(waiting.pop())
                newest |= dict.fromkeys(news[-1].users, time)
            present = [
                user
                for user, then in newest.items()
                if time - then <= _MISSED_SOUNDINGS * (self.periods[user] or longest)
            ]
            yield time, news, sorted(present)


def stretches(soundings: Iterable[Sounding], slot_ms: float) -> Iterator[Stretch]:
    """Each is small enough to hold."""
    held: list[Sounding] = []
    users, size_bytes = set[int](), 0
    for sounding in soundings:
        if held and (
            abs(sounding.time - held[-1].time) * slot_ms > _SILENCE_MS
            or abs(sounding.time - held[0].time) * slot_ms > _LONGEST_MS
            or size_bytes > _LARGEST_BYTES
            or len(users.union(sounding.users)) > max(_MOST_USERS, len(users))
        ):
            yield Stretch(held)
            held, users, size_bytes = [], set(), 0
        if sounding.users:
            held.append(sounding)
            users.update(sounding.users)
            size_bytes += sounding.sent.nbytes
    if held:
        yield Stretch(held)


def error_of(sounding: Sounding, row: int) -> float:
    """The variance in one user's entries, as the radio said or as the tracker finds it."""
    values, amplitude, level, error = sounding.scaled()
    if (said := error[row]) is not None or not level[row]:
        return said or 0.0
    link = Link(depth=1)
    compiled.run([link.starting(Sample(0, values[row], amplitude[row], level[row], None))])
    return link.noise


def import_soundings(
    soundings: Iterable[Sounding], out: Path, header: layout.Header, bs: int = 0
) -> None:
    """Writes `out`, for its owner alone. `header.slot_ms` is that of the soundings' numbers."""
    with ExitStack() as stack:
        writer, step = None, 1
        for stretch in stretches(soundings, header.slot_ms):
            if writer is None:
                step = max(1, min(filter(None, stretch.periods.values()), default=0) // 2)
                error = statistics.median(error_of(each, 0) for each in stretch.soundings[:32])
                error *= channel_scale(header.power_dbm, header.noise_dbm) ** 2
                source = header.source | {"error_db": float(10 * np.log10(max(error, 1e-9)))}
                stored = replace(header, slot_ms=step * header.slot_ms, source=source)
                writer = stack.enter_context(create_dataset(out, stored, private=True))
            _write_drop(writer, stretch, step, bs)
        require(writer, "there is no sounding; record while a radio is sending them")


def import_captures(
    paths: list[Path],
    out: Path,
    header: layout.Header,
    gain_db: list[str] | None,
    scs_khz: int | None,
    cell: int,
) -> None:
    """Writes `out`. The last arguments are those of `Assumptions.of`."""
    assumed = Assumptions.of(gain_db, scs_khz, cell, (header.power_dbm, header.noise_dbm))

    def soundings() -> Iterator[Sounding]:
        for number, path in enumerate(paths):
            capture = reports_in(path, assumed)
            for sounding in map(parse_sounding, capture.soundings()):
                sounding.time += number << 40  # so that two files are never one stretch
                yield sounding
            tell(f"read {capture.summary()}")

    source, guessed = (
        header.source | {"assumed": str(assumed)},
        ("gain_db",) * (not assumed.all_stated),
    )
    header = replace(header, slot_ms=assumed.slot_ms, source=source, assumed=guessed)
    import_soundings(soundings(), out, header)
    note(str(assumed))


def _write_drop(writer: DatasetWriter, stretch: Stretch, step: int, bs: int) -> None:
    ids, slots = list(stretch.periods), len(stretch.times(step))
    ports, antennas, subbands = max(each.shape for each in stretch.soundings)
    layout.check_size(slots, subbands, 1, len(ids), antennas, ports)
    drop = writer.add_drop(slots, hear_everyone(1, len(ids)))
    drop.put(bs_id=np.array([bs]), user_id=np.array(ids))
    latest = np.zeros((subbands, len(ids), ports, antennas), np.complex64)
    for slot, (_, news, present) in enumerate(stretch.steps(step)):
        for sounding in news:
            for user, part in zip(sounding.users, sounding.csi):
                sounding.place(part, latest[:, ids.index(user)])
        served = np.isin(ids, present)
        channels = (latest * served[:, None, None])[None, :, None]
        drop.write(slice(slot, slot + 1), channels=channels, serving=served[None] - 1)
