"""What a lab has recorded, as the messages that its stations got."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ddcbf_agent.capture.soundings import Assumptions, Capture
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_agent.protocol.sounding import Feedback, Shape, Sounding, parse_sounding
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.support.errors import require
from ddcbf_datasets.dataset import Dataset, Drop
from ddcbf_datasets.layout import Header
from ddcbf_datasets.log_pairing import paired
from ddcbf_datasets.log_reader import LogFile, index_logs, lone_soundings
from ddcbf_datasets.sounding_importer import Stretch, stretches

# Where no requests were recorded: one in each TDD period, on soundings at least that old.
REQUEST_MS = 5.0
_MADE_UP = f"no requests were recorded, so all users are offered every {REQUEST_MS:g} ms"


class Turn(NamedTuple):
    """What one station got up to and with one request."""

    news: list[Sounding | Feedback]
    request: Fields


class Run(NamedTuple):
    stations: list[int]
    requests: int
    turns: Iterable[list[Turn]]  # for each request, by station


@dataclass
class Recording:
    header: Header  # its slot is that of the messages' numbers
    runs: Iterable[Run]
    slot_wrap: int | None = None
    calibration_error_db: float | None = None
    assumed: list[str] = field(default_factory=list)


def of_logs(paths: list[Path]) -> Recording:
    stations = index_logs(paths)
    if not stations:
        file, soundings = lone_soundings(paths)
        header = file.header()
        runs = (
            _with_requests(each, header, file.bs) for each in stretches(soundings, header.slot_ms)
        )
        return Recording(header, runs, None, file.calibration_error_db, [_MADE_UP])
    common = [list(run.values()) for run in paired(list(stations.values()), align_clocks=False)]
    require(common, f"stations {list(stations)} logged no slot together; leave some logs out")
    first: LogFile = common[0][0][0].file
    runs = (
        Run(
            list(stations),
            len(slots),
            (
                [Turn([place.read() for place in each.news], each.place.fields()) for each in slot]
                for slot in slots
            ),
        )
        for slots in sorted(common, key=len, reverse=True)
    )
    return Recording(first.header(), runs, first.clock.slot_wrap, first.calibration_error_db)


def of_capture(capture: Capture, header: Header) -> Recording:
    assumed: Assumptions = capture.assumed
    found = stretches(map(parse_sounding, capture.soundings()), assumed.slot_ms)
    runs = (_with_requests(each, header, 0) for each in found)
    return Recording(header, runs, assumed=[str(assumed), _MADE_UP])


def _with_requests(stretch: Stretch, header: Header, bs: int) -> Run:
    step = max(1, round(REQUEST_MS / header.slot_ms))
    turns = (
        [Turn(list(news), slot_fields(time + step, None, None, present))]
        for time, news, present in stretch.steps(step)
    )
    return Run([bs], len(stretch.times(step)), turns)


def of_dataset(dataset: Dataset, drops: Iterable[int]) -> Recording:
    """For an imported log or capture, in which a link changes when it is sounded."""
    header, parts = dataset.header, max(1, round(dataset.header.slot_ms / REQUEST_MS))
    runs = (
        Run(drop.station_ids(), drop.slots * parts, _changes(drop, parts))
        for drop in map(dataset.__getitem__, drops)
    )
    finer = Header(
        header.power_dbm, header.noise_dbm, header.slot_ms / parts, {}, header.rate_model
    )
    lost = "a dataset keeps no limits on layers, priorities or feedback; assess the logs for those"
    return Recording(finer, runs, assumed=[lost])


def _changes(drop: Drop, parts: int) -> Iterator[list[Turn]]:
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
                    sounding.snr_db = [None] * len(users)
                    request = slot_fields(time + 1, None, None, np.flatnonzero(serving == bs))
                    turns.append(Turn([sounding] * bool(len(users)), request))
                yield turns
                changed[:] = False
