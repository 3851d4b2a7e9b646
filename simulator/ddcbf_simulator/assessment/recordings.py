"""What a lab has recorded, as the messages that its stations got."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddcbf_agent.capture.soundings import Capture
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_agent.protocol.sounding import Feedback, Shape, Sounding, parse_sounding
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.support.errors import require
from ddcbf_datasets.dataset import Dataset, Drop
from ddcbf_datasets.layout import SETTINGS, Header
from ddcbf_datasets.logs.log_pairing import paired
from ddcbf_datasets.logs.log_reader import Entry, index_logs, lone_soundings
from ddcbf_datasets.logs.logged_table import LoggedTable
from ddcbf_datasets.logs.sounding_importer import Stretch, stretches

# Where no requests were recorded: one in each TDD period, on soundings at least that old.
REQUEST_MS = 5.0
_MADE_UP = f"no requests were recorded, so all users are offered every {REQUEST_MS:g} ms"


class Turn(NamedTuple):
    """What one station got up to and with one request."""

    news: list[Sounding | Feedback]
    request: Fields
    earlier: tuple["Turn", ...] = ()  # for other groups of users in the same slot


class RecordedRun(NamedTuple):
    stations: dict[int, dict[str, Any]]  # the keywords of each `Station`, by its id
    requests: int
    turns: Iterable[list[Turn]]  # for each request, by station


@dataclass
class Recording:
    runs: Iterable[RecordedRun]
    assumed: Callable[[], list[str]] = list  # in words, once the runs have been read


def _settings(header: Header) -> dict[str, Any]:
    return {name: getattr(header, name) for name in SETTINGS}


def of_logs(paths: list[Path]) -> Recording:
    stations = index_logs(paths)
    if not stations:
        file, soundings = lone_soundings(paths)
        settings = _settings(file.header())
        settings["calibration_error_db"] = file.calibration_error_db
        found = stretches(soundings, settings["slot_ms"])
        return Recording(
            (_with_requests(it, settings, file.bs) for it in found), lambda: [_MADE_UP]
        )
    common = [list(run.values()) for run in paired(list(stations.values()), align_clocks=False)]
    require(common, f"stations {list(stations)} logged no slot together; leave some logs out")
    return Recording(
        RecordedRun(
            {each.file.bs: each.file.settings for each in slots[0]},
            len(slots),
            (list(map(_turn, slot)) for slot in slots),
        )
        for slots in sorted(common, key=len, reverse=True)
    )


def _turn(entry: Entry) -> Turn:
    news = [place.read() for place in entry.news]
    return Turn(news, entry.place.fields(), tuple(map(_turn, entry.earlier)))


def of_capture(capture: Capture | LoggedTable, header: Header) -> Recording:
    settings = _settings(header) | {"slot_ms": capture.assumed.slot_ms}
    found = stretches(map(parse_sounding, capture.soundings()), capture.assumed.slot_ms)
    return Recording(
        (_with_requests(each, settings, 0) for each in found),
        lambda: [f"read {capture.summary()}", str(capture.assumed), _MADE_UP],
    )


def _with_requests(stretch: Stretch, settings: dict[str, Any], bs: int) -> RecordedRun:
    step = max(1, round(REQUEST_MS / settings["slot_ms"]))
    turns = (
        [Turn(list(news), slot_fields(time + step, None, None, present))]
        for time, news, present in stretch.steps(step)
    )
    return RecordedRun({bs: settings}, len(stretch.times(step)), turns)


def of_dataset(dataset: Dataset, drops: Iterable[int]) -> Recording:
    """For an imported log or capture, in which a link changes when it is sounded."""
    header, parts = dataset.header, max(1, round(dataset.header.slot_ms / REQUEST_MS))
    settings = _settings(header) | {"slot_ms": header.slot_ms / parts}
    runs = (
        RecordedRun(
            dict.fromkeys(drop.station_ids(), settings),
            drop.slots * parts,
            _changes(drop, parts, "gain_db" in header.assumed),
        )
        for drop in map(dataset.__getitem__, drops)
    )
    lost = "a dataset keeps no limits on layers, priorities or feedback; assess the logs for those"
    return Recording(runs, lambda: [header.source.get("assumed", lost)])


def _changes(drop: Drop, parts: int, gain_assumed: bool) -> Iterator[list[Turn]]:
    """Each slot is `parts` requests."""
    last, shape = np.zeros(1), Shape(drop.ports, drop.antennas, drop.subbands)
    for block in drop.blocks():
        channels = np.moveaxis(drop.channels(block, ports=True), 1, -1)
        for slot, h, serving in zip(range(block.start, block.stop), channels, drop.serving(block)):
            changed, last = (h != last).any((2, 3, 4)), h
            for time in range(slot * parts, (slot + 1) * parts):
                turns = []
                for bs, users in enumerate(map(np.flatnonzero, changed)):
                    sounding = Sounding(time, time, users.tolist(), h[bs, users], shape)
                    sounding.snr_db, sounding.gain_assumed = [None] * len(users), gain_assumed
                    request = slot_fields(time + 1, None, None, np.flatnonzero(serving == bs))
                    turns.append(Turn([sounding] * bool(len(users)), request))
                yield turns
                changed[:] = False
