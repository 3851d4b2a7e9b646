"""Indexes the logs that `ddcbf-agent serve --record` writes."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from ddcbf_agent.protocol import log_format, wire
from ddcbf_agent.protocol.clock import Cadence, Clock
from ddcbf_agent.protocol.request import Request, parse_request
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError, require
from ddcbf_datasets.hdf5 import reading

_MAGIC = msgpack.packb("format") + msgpack.packb(log_format.FORMAT)
_RECORD_START = b"\x85" + msgpack.packb("time_s") + b"\xcb"


@dataclass(frozen=True)
class LogFile:
    path: Path
    bs: int
    started_s: float
    power_dbm: float
    noise_dbm: float
    clock: Clock

    def parse(self, record: dict[str, Any], usual: Request | None) -> Request:
        return parse_request(
            wire.unpack_map(record["request"]), self.power_dbm, self.noise_dbm, usual
        )


class Entry(NamedTuple):
    """Where one request is, and enough about it to plan the drops."""

    file: LogFile
    start: int
    size: int
    time_s: float
    users: tuple[int, ...]
    subbands: int
    antennas: int

    def request(self) -> Request:
        with self.file.path.open("rb") as stream:
            stream.seek(self.start)
            return self.file.parse(msgpack.unpackb(stream.read(self.size)), None)


Run = dict[int, Entry]  # by slot, with its wraps undone


def is_log(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(1 + len(_MAGIC))[1:] == _MAGIC or path.suffix == log_format.SUFFIX


def _records(path: Path) -> Iterator[tuple[int, int, Any]]:
    """Each whole record with its start and size. A killed agent leaves half a one at the end."""
    with path.open("rb") as stream, path.open("rb") as raw:
        unpacker = msgpack.Unpacker(
            stream, max_buffer_size=3 * limits.MAX_REQUEST_BYTES, max_array_len=0, max_map_len=64
        )
        start, summed = 0, False
        for record in unpacker:
            size = unpacker.tell() - start
            summed = summed or (start == 0 and ("crc32" in record or record["version"] == 2))
            if summed and not log_format.is_intact(raw.read(size)):
                raise ValueError(f"the record at byte {start:,} fails its checksum")
            yield start, size, record
            start += size
        # A damaged length can make all later records look like the half of one.
        if summed and _RECORD_START in raw.read()[1:]:
            raise ValueError(f"the record at byte {start:,} has a wrong length")


def _open_log(path: Path) -> LogFile:
    with reading(path):
        if (first := next(_records(path), None)) is None:
            raise ValueError("it has no header")
        header = first[2]
        require(
            header["version"] <= log_format.VERSION,
            f"{path} has log version {header['version']}, newer than this release; upgrade ddcbf",
        )
        started_s, power_dbm, noise_dbm = (
            float(header[key]) for key in ("started_s", "power_dbm", "noise_dbm")
        )
        clock = Clock.checked(header.get("slot_ms"), header.get("slot_wrap"))
        return LogFile(path, int(header["bs"]), started_s, power_dbm, noise_dbm, clock)


def _entries(file: LogFile) -> Iterator[tuple[int, bool, Entry]]:
    """Each request's slot, whether it was served out of turn, and its entry."""
    last, users = None, tuple[int, ...]()
    with reading(file.path):
        for start, size, record in itertools.islice(_records(file.path), 1, None):
            try:
                request = file.parse(record, last)
            except RequestError as error:
                raise ValueError(f"at byte {start}: {error}") from None
            if last is None or request.roster is not last.roster:
                users = tuple(request.roster.users)
            last, (subbands, _, antennas) = request, request.csi.shape
            entry = Entry(file, start, size, float(record["time_s"]), users, subbands, antennas)
            yield request.slot, bool(record.get("aside")), entry


def index_logs(paths: Sequence[Path]) -> dict[int, list[Run]]:
    """Each station's runs. A run ends where the slot number falls, other than by a wrap."""
    stations: dict[int, list[Run]] = {}
    cadences: dict[tuple[int, Clock], Cadence] = {}
    for file in sorted(map(_open_log, paths), key=lambda file: (file.bs, file.started_s)):
        cadence = cadences.setdefault((file.bs, file.clock), Cadence(file.clock))
        for slot, aside, entry in _entries(file):
            time = cadence.time_of(slot)
            if not aside:
                if cadence.last is None or cadence.starts_run(time):
                    stations.setdefault(file.bs, []).append({})
                cadence.note_request(time)
                stations[file.bs][-1][time] = entry
            elif cadence.last is not None and time < cadence.last:
                # An overtaken request fills its gap in the run, unless it was a stray one.
                run = stations[file.bs][-1]
                if run[cadence.last][-2:] == entry[-2:] and time > next(iter(run)):
                    run.setdefault(time, entry)
    return stations
