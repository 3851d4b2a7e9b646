"""Indexes the logs that `ddcbf-agent serve --record` writes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from ddcbf_agent.daemon import recorder
from ddcbf_agent.protocol import wire
from ddcbf_agent.protocol.request import Request, parse_request
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError, require
from ddcbf_datasets.hdf5 import reading

_MAGIC = msgpack.packb("format") + msgpack.packb(recorder.FORMAT)


@dataclass(frozen=True)
class LogFile:
    path: Path
    bs: int
    started_s: float
    power_dbm: float
    noise_dbm: float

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


Run = dict[int, Entry]  # by slot


def is_log(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(1 + len(_MAGIC))[1:] == _MAGIC


def _records(path: Path) -> Iterator[tuple[int, int, Any]]:
    """Each whole record with its start and size. A killed agent leaves half a one at the end."""
    with path.open("rb") as stream:
        unpacker = msgpack.Unpacker(
            stream, max_buffer_size=3 * limits.MAX_REQUEST_BYTES, max_array_len=0, max_map_len=64
        )
        start = 0
        for record in unpacker:
            yield start, unpacker.tell() - start, record
            start = unpacker.tell()


def _open_log(path: Path) -> LogFile:
    with reading(path):
        _, _, header = next(_records(path))
        require(
            header["version"] <= recorder.VERSION,
            f"{path} has log version {header['version']}, newer than this release; upgrade ddcbf",
        )
        numbers = (float(header[key]) for key in ("started_s", "power_dbm", "noise_dbm"))
        return LogFile(path, int(header["bs"]), *numbers)


def index_logs(paths: Sequence[Path]) -> dict[int, list[Run]]:
    """Each station's runs. A run ends where the slot number falls."""
    runs: dict[int, list[Run]] = {}
    last_slot: dict[int, int] = {}
    for file in sorted(map(_open_log, paths), key=lambda file: (file.bs, file.started_s)):
        last, users = None, tuple[int, ...]()
        with reading(file.path):
            for start, size, record in _records(file.path):
                if start == 0:
                    continue
                try:
                    request = file.parse(record, last)
                except RequestError as error:
                    raise ValueError(f"at byte {start}: {error}") from None
                if last is None or request.roster is not last.roster:
                    users = tuple(request.roster.users)
                last = request
                if request.slot < last_slot.get(file.bs, limits.MAX_INTEGER + 1):
                    runs.setdefault(file.bs, []).append({})
                last_slot[file.bs] = request.slot
                subbands, _, antennas = request.csi.shape
                entry = Entry(file, start, size, float(record["time_s"]), users, subbands, antennas)
                runs[file.bs][-1][request.slot] = entry
    return runs
