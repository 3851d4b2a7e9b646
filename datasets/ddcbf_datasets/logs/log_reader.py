"""Indexes the logs that `ddcbf-agent serve --record` writes."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import numpy as np

from ddcbf_agent.protocol import log_format, wire
from ddcbf_agent.protocol.clock import Cadence, Clock
from ddcbf_agent.protocol.network import checked_calibration, checked_fairness
from ddcbf_agent.protocol.request import Defaults, Request, parse_request
from ddcbf_agent.protocol.sounding import Feedback, Shape, Sounding, parse_feedback, parse_sounding
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError, require
from ddcbf_datasets.hdf5 import reading
from ddcbf_datasets.layout import Header
from ddcbf_datasets.sources.detect import refuse_zarr

_MAGIC = msgpack.packb("format") + msgpack.packb(log_format.FORMAT)
_STALE_ROUNDS = 64  # after which a user that is no longer sounded has left
_MOST_NEWS = 4096  # between two requests; older soundings have left every history
_MOST_GROUPS = 128  # requests in one slot
_RECORD_START = b"\x85" + msgpack.packb("time_s") + b"\xcb"

Message = Request | Sounding | Feedback


@dataclass(frozen=True)
class LogFile:
    path: Path
    bs: int
    started_s: float
    power_dbm: float
    noise_dbm: float
    clock: Clock
    rate_model: str
    calibration_error_db: float | None
    fairness: str

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords of a `Station` like the one that wrote it."""
        named = ("power_dbm", "noise_dbm", "rate_model", "calibration_error_db", "fairness")
        return {name: getattr(self, name) for name in named} | asdict(self.clock)

    def header(self) -> Header:
        """With the slot of the log's own numbers, which is NR's usual one if it does not say."""
        slot_ms = self.clock.slot_ms or 0.5
        return Header(self.power_dbm, self.noise_dbm, slot_ms, {}, self.rate_model)

    def parse(self, record: dict[str, Any], usual: Request | None = None) -> Message:
        fields = wire.unpack_map(record["request"])
        if fields.get("type") == "feedback":
            return parse_feedback(fields)
        if fields.get("type") == "sounding":
            return parse_sounding(fields)
        return parse_request(fields, Defaults(self.power_dbm, self.noise_dbm), usual)


class Place(NamedTuple):
    """Where a record is."""

    file: LogFile
    start: int
    size: int

    def _record(self) -> Any:
        with self.file.path.open("rb") as stream:
            stream.seek(self.start)
            return msgpack.unpackb(stream.read(self.size))

    def read(self) -> Any:
        return self.file.parse(self._record())

    def fields(self) -> wire.Fields:
        """Returns a request as it came, with the powers that its agent took for it."""
        fields = wire.unpack_map(self._record()["request"])
        usual = {"power_dbm": self.file.power_dbm, "noise_dbm": self.file.noise_dbm}
        return fields | {key: value for key, value in usual.items() if fields.get(key) is None}


class _Sounded(NamedTuple):
    place: Place
    row: int
    user: int
    time: int
    shape: Shape
    request: int  # how many came before it
    round: int  # the same, of rounds


class Entry(NamedTuple):
    """One request, and enough about it to plan the drops."""

    place: Place
    slot: int
    time_s: float
    users: tuple[int, ...]
    shape: tuple[int, int, int]  # subbands, ports, antennas
    sounded: tuple[_Sounded, ...] = ()  # for a request without CSI, the latest of each part
    news: tuple[Place, ...] = ()  # the soundings and feedback since the request before
    earlier: tuple["Entry", ...] = ()  # the requests for other groups of users in its slot

    @property
    def groups(self) -> tuple["Entry", ...]:
        """All requests of its slot, in order."""
        return *self.earlier, self

    @property
    def file(self) -> LogFile:
        return self.place.file

    def read(self) -> tuple[Request, np.ndarray]:
        """The request, and the channels [subband, user, port, antenna] that the station had."""
        request = self.place.read()
        if request.csi is not None:
            return request, request.csi[:, :, None]
        h = np.zeros((self.shape[0], len(self.users), *self.shape[1:]), np.complex64)
        soundings = {place: place.read() for place in {each.place for each in self.sounded}}
        channels = {place: sounding.csi for place, sounding in soundings.items()}
        for each in self.sounded:
            whole = h[:, self.users.index(each.user)]
            soundings[each.place].place(channels[each.place][each.row], whole)
        return request, h


Run = dict[int, Entry]  # by slot, with its wraps undone


def is_log(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(1 + len(_MAGIC))[1:] == _MAGIC or path.suffix == log_format.SUFFIX


def logs_in(folder: Path) -> list[Path]:
    refuse_zarr(folder, (each.name for each in folder.iterdir()))
    found = sorted(filter(is_log, folder.rglob("*")))
    require(found, f"{folder} holds no agents' logs; name the channel files or the dataset itself")
    return found


def _records(path: Path) -> Iterator[tuple[int, int, Any]]:
    """Each whole record with its start and size. A killed agent leaves half a one at the end."""
    with path.open("rb") as stream, path.open("rb") as raw:
        unpacker = msgpack.Unpacker(
            stream, max_buffer_size=3 * limits.MAX_REQUEST_BYTES, max_array_len=0, max_map_len=64
        )
        start, summed = 0, False
        for record in unpacker:
            size = unpacker.tell() - start
            summed = summed or (start == 0 and ("crc32" in record or record["version"] != 1))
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
        return LogFile(
            path,
            int(header["bs"]),
            started_s,
            power_dbm,
            noise_dbm,
            clock,
            str(header.get("rate_model", "shannon")),
            checked_calibration(header.get("calibration_error_db")),
            checked_fairness(header.get("fairness")),
        )


def _open_logs(paths: Sequence[Path]) -> list[LogFile]:
    """An agent that was killed at once, or that met a full disk, leaves an empty one."""
    written = [path for path in paths if path.stat().st_size]
    require(written, f"{paths[0]} is empty; record while a radio sends to the agent")
    return list(map(_open_log, written))


def _messages(file: LogFile) -> Iterator[tuple[Place, dict[str, Any], Message]]:
    last = None
    with reading(file.path):
        for start, size, record in itertools.islice(_records(file.path), 1, None):
            try:
                message = file.parse(record, last)
            except RequestError as error:
                raise ValueError(f"at byte {start}: {error}") from None
            last = message if isinstance(message, Request) else last
            yield Place(file, start, size), record | {"time_s": float(record["time_s"])}, message


class _Index:
    """One station's runs. A run ends where the slot number falls, other than by a wrap."""

    def __init__(self) -> None:
        self.runs: list[Run] = []
        self._cadence, self._requests = Cadence(Clock()), 0
        self._rounds = 0
        self._latest: dict[tuple[int, int, int], _Sounded] = {}  # by user, first port and subband
        self._users: tuple[int, ...] = ()
        self._news: deque[Place] = deque(maxlen=_MOST_NEWS)

    def add(self, place: Place, record: dict[str, Any], message: Message) -> None:
        if place.file.clock != self._cadence.clock:
            self._cadence = Cadence(place.file.clock)
        if isinstance(message, Sounding):
            self._add_sounding(place, message)
        if not isinstance(message, Request):
            self._news.append(place)
            return
        cadence, time = self._cadence, self._cadence.time_of(message.slot)
        if not record.get("aside"):
            if cadence.last is None or cadence.starts_run(time):
                self.runs.append({})
                self._keep(lambda each: each.request == self._requests and each.time <= time)
            self._requests += 1
            self._rounds += cadence.note_request(message.slot)
            self._keep(lambda each: self._rounds - each.round <= _STALE_ROUNDS)
            entry = self._entry(place, record["time_s"], message)
            before = self.runs[-1][time].groups[-_MOST_GROUPS:] if time in self.runs[-1] else ()
            earlier = tuple(it._replace(earlier=()) for it in before if it.shape == entry.shape)
            self.runs[-1][time] = entry._replace(news=tuple(self._news), earlier=earlier)
            self._news.clear()
        elif cadence.last is not None and next(iter(self.runs[-1])) < time < cadence.last:
            # An overtaken request fills its gap in the run, unless it was a stray one.
            entry = self._entry(place, record["time_s"], message)
            if entry.shape == self.runs[-1][cadence.last].shape:
                self.runs[-1].setdefault(time, entry)

    def _add_sounding(self, place: Place, sounding: Sounding) -> None:
        time = self._cadence.note_sounding(sounding.slot)
        for row, user in enumerate(sounding.users):
            known = self._latest.get(key := (user, sounding.first_port, sounding.first_subband))
            # An earlier one is late, if a later one came with it; if not, the radio has restarted.
            if known is None or known.time <= time or known.request < self._requests:
                counts = self._requests, self._rounds
                self._latest[key] = _Sounded(place, row, user, time, sounding.shape, *counts)

    def _keep(self, wanted: Callable[[_Sounded], bool]) -> None:
        self._latest = {key: each for key, each in self._latest.items() if wanted(each)}

    def _entry(self, place: Place, time_s: float, request: Request) -> Entry:
        if request.csi is not None:
            users, (subbands, _, antennas) = tuple(request.roster.users), request.csi.shape
            self._users = self._users if users == self._users else users  # one copy for many
            return Entry(place, request.slot, time_s, self._users, (subbands, 1, antennas))
        newest = max(self._latest.values(), key=lambda each: each.time, default=None)
        antennas, subbands = newest.shape[1:] if newest else (1, 1)
        fitting = [each for each in self._latest.values() if each.shape[1:] == (antennas, subbands)]
        ports = max((each.shape.ports for each in fitting), default=1)
        users = tuple(dict.fromkeys(each.user for each in fitting))
        in_order = tuple(sorted(fitting, key=lambda each: each.time))
        return Entry(place, request.slot, time_s, users, (subbands, ports, antennas), in_order)


def _require_alike(files: list[LogFile], *settings: str) -> None:
    for file, name in itertools.product(files, settings):
        require(
            getattr(file, name) == getattr(files[0], name),
            f"{files[0].path} and {file.path} differ in their {name}; name logs of one kind",
        )


def index_logs(paths: Sequence[Path]) -> dict[int, list[Run]]:
    """The runs of each station that has any."""
    stations: dict[int, _Index] = {}
    files = sorted(_open_logs(paths), key=lambda file: (file.bs, file.started_s))
    _require_alike(files, "rate_model")
    for file in files:
        index = stations.setdefault(file.bs, _Index())
        for message in _messages(file):
            index.add(*message)
    return {bs: index.runs for bs, index in stations.items() if index.runs}


def lone_soundings(paths: Sequence[Path]) -> tuple[LogFile, Iterator[Sounding]]:
    """Of logs with no requests, as from an agent that was only fed. Their wraps are undone."""
    files = sorted(_open_logs(paths), key=lambda file: file.started_s)
    require(
        len({file.bs for file in files}) == 1,
        "the logs hold no requests, which could say who serves whom; name one station's logs",
    )

    _require_alike(files, "power_dbm", "noise_dbm", "clock", "calibration_error_db")

    def soundings() -> Iterator[Sounding]:
        cadence, count = Cadence(files[0].clock), 0
        for _, _, message in itertools.chain.from_iterable(map(_messages, files)):
            if isinstance(message, Sounding):
                message.slot = message.time = cadence.note_sounding(message.slot)
                count += 1
                yield message
        require(count, "the logs hold no requests or soundings; record while a radio sends them")

    return files[0], soundings()
