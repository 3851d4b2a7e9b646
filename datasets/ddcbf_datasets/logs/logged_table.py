"""A logger's table of SRS reports, as soundings. Like a capture, it has no gains."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ddcbf_agent.capture import nfapi
from ddcbf_agent.capture.soundings import Assumptions, Capture, is_capture
from ddcbf_agent.protocol.sounding import parse_sounding, sounding_fields
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.support.errors import RequestError, UserError, require
from ddcbf_datasets.hdf5 import reading
from ddcbf_datasets.importing.long_table import LongTable, long_table

_AXES = ("port", "antenna", "subband")


def _logged(path: Path) -> LongTable | None:
    with reading(path):
        return table if (table := long_table(path)) and table.is_log else None


def has_reports(path: Path) -> bool:
    """Says whether a file holds a stack's SRS reports: as a packet capture, or as a table."""
    return is_capture(path) or bool(_logged(path))


def reports_in(path: Path, assumed: Assumptions) -> "Capture | LoggedTable":
    return LoggedTable(table, assumed) if (table := _logged(path)) else Capture(path, assumed)


class LoggedTable:
    def __init__(self, table: LongTable, assumed: Assumptions) -> None:
        self._table, self.assumed, self._summary = table, assumed, ""

    def _times(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        """Returns each row's slot, with the wraps of the frame number undone."""
        path, per_frame = self._table.path, self.assumed.slots_a_frame
        require("slot" in columns, f"{path} has no column slot; add the slot of each report")
        slot, frame = columns["slot"], columns.get("frame", np.zeros(1))
        if not (valid := (slot % 1 == 0) & (frame % 1 == 0) & (slot >= 0) & (frame >= 0)).all():
            raise UserError(
                f"{path}, line {columns['line'][valid.argmin()]}: frames and slots must be whole "
                "numbers from 0"
            )
        require(
            "frame" not in columns or slot.max() < per_frame,
            f"{path} has reports past the {per_frame} slots of a frame at {self.assumed.scs_khz} "
            "kHz; "
            "raise --scs-khz",
        )
        if frame.max() < nfapi.FRAMES:
            frame = np.unwrap(frame, period=nfapi.FRAMES)
            frame -= nfapi.FRAMES * math.floor(frame.min() / nfapi.FRAMES)
        return np.asarray(frame * per_frame + slot).round().astype(np.int64)

    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the keys [row, time user port antenna subband], values and lines, in order."""
        columns, path = self._table.columns(), self._table.path
        require("user" in columns, f"{path} has no column rnti; add the user of each report")
        require(
            "drop" not in columns, f"{path} has both frames and drops; write a table for each drop"
        )
        if "bs" in columns:
            cells = np.unique(columns["bs"])
            require(
                self.assumed.cell < len(cells), f"{path} has {len(cells)} stations; lower --cell"
            )
            columns = {
                name: it[columns["bs"] == cells[self.assumed.cell]] for name, it in columns.items()
            }
        places = [
            np.unique(columns.get(it, 0 * columns["line"]), return_inverse=True)[1] for it in _AXES
        ]
        keys = np.stack([self._times(columns), columns["user"], *places], 1)
        self._table.require_distinct(keys, columns["line"])
        order = np.lexsort(keys.T[::-1])
        return keys[order], columns["value"][order], columns["line"][order]

    def soundings(self) -> Iterator[Fields]:
        """Yields them as they go on the wire. One may have a part of the ports or the band."""
        (keys, values, lines), path, assumed = self._rows(), self._table.path, self.assumed
        starts = np.flatnonzero(np.diff(keys[:, :2], axis=0).any(1)) + 1
        _, antennas, subbands = (keys[:, 2:].max(0) + 1).tolist()
        ports = {
            user: int(keys[keys[:, 1] == user, 2].max()) + 1
            for user in np.unique(keys[:, 1]).tolist()
        }
        count, cut = 0, ""
        for report, h, at in zip(*(np.split(each, starts) for each in (keys, values, lines))):
            (time, user, first_port, _, first_subband), last = report.min(0).tolist(), report.max(0)
            shape = (1, last[2] + 1 - first_port, antennas, last[4] + 1 - first_subband)
            if len(h) < math.prod(shape) and at.max() == lines.max() and len(starts):
                cut = " (dropped: the last one, which is cut off)"
                continue
            require(
                len(h) == math.prod(shape),
                f"{path}, line {at.min()}: this report has {len(h)} entries of {math.prod(shape)}; "
                "add its other rows, or remove it",
            )
            part = {
                "first_port": first_port,
                "ports": ports[user],
                "first_subband": first_subband,
                "subbands": subbands,
            }
            gain_db = assumed.gains_db.get(user, assumed.gains_db[None])
            fields = sounding_fields(time, h.reshape(shape), [user], gain_db=[gain_db], **part)
            try:
                parse_sounding(fields)
            except RequestError as error:
                raise UserError(f"{path}, line {at.min()}: {error}") from None
            count += 1
            yield fields | {"gain_assumed": not (assumed.all_stated or user in assumed.gains_db)}
        self._summary = f"{count:,} reports of {len(ports)} users from {path.name}{cut}"

    def summary(self) -> str:
        return self._summary
