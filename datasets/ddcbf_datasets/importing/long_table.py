"""Tables with a row for each entry of a channel, as loggers of soundings and pandas write them."""

import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddcbf_agent.support.errors import UserError, require
from ddcbf_datasets.importing.dimensions import axes_named, plain
from ddcbf_datasets.sources import csv_file
from ddcbf_datasets.sources.csv_cells import Row, number
from ddcbf_datasets.sources.parts import roles_of
from ddcbf_datasets.sources.variable import Variable, loaded, require_loadable

_MAX_BYTES = 1 << 30
_HEADER_WITHIN = 50  # rows
# A stack's logger describes the uplink, in which the station's antennas receive.
_LOGGED = {
    "frame": "frame sfn",
    "user": "rnti crnti",
    "antenna": "antrx rxant rxantenna antennarx rx rxport portrx gnbant",
    "port": "porttx txport tx txant anttx txantenna ueport srsport ueant",
}
_LOGGED_AXES = {word: axis for axis, words in _LOGGED.items() for word in words.split()}
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # and not a spreadsheet's error, such as #N/A
_HEXADECIMAL = re.compile(r"(0x)?[0-9a-f]{1,12}", re.IGNORECASE)


@dataclass(frozen=True)
class LongTable:
    path: Path
    places: dict[str, int]  # of its columns, by axis, and of "real" and "imaginary"
    header: Row
    is_log: bool  # whether it has frames or RNTIs, and so holds a stack's soundings

    def columns(self) -> dict[str, np.ndarray]:
        """Returns those of the axes, "value", and each row's "line". No entry comes twice."""
        require(
            self.path.stat().st_size <= _MAX_BYTES,
            f"{self.path} is over the 1 GiB limit for long tables; split it",
        )
        parts, line = [], 1
        with ExitStack() as stack:
            file, text, dialect = csv_file.open_table(self.path, stack)
            while text:
                rows = [
                    it
                    for it in dialect.rows(text, line)
                    if it[0] > self.header[0] and it[1] != self.header[1]
                ]
                parts.append(self._parsed([it for it in rows if not _COMMENT.match(it[1][0])]))
                line, text = (
                    line + text.count("\n"),
                    "".join(file.readlines(csv_file.CHUNK_CHARACTERS)),
                )
        found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        require(
            len(found["line"]), f"{self.path} has a header and no numbers; save the table again"
        )
        found["value"] = found.pop("real") + 1j * found.pop("imaginary")
        if "user" in found:
            found["user"] = self._ids(found["user"], found["line"])
        return found

    def _parsed(self, rows: list[Row]) -> dict[str, np.ndarray]:
        width, found = len(self.header[1]), {"line": np.array([line for line, _ in rows], np.int64)}
        for line, cells in rows:
            require(
                len(cells) > max(self.places.values()) and not any(cells[width:]),
                f"{self.path}, line {line}: {len(cells)} cells, not {width}; "
                "correct or remove that line",
            )
        for name, place in self.places.items():
            cells = [row[place] for _, row in rows]
            if name == "user":
                found[name] = np.array(cells, str)
                continue
            known = {cell: number(cell) for cell in set(cells)}
            found[name] = np.array(
                [np.nan if known[it] is None else known[it] for it in cells], complex
            )
            if not (valid := np.isfinite(found[name]) & (found[name].imag == 0)).all():
                raise UserError(
                    f"{self.path}, line {rows[valid.argmin()][0]}: {cells[valid.argmin()][:40]!r} "
                    "is "
                    f"no number for {self.header[1][place]}; correct or remove that line"
                )
            found[name] = found[name].real
        return found

    def _ids(self, cells: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """If any id has a letter, all are hexadecimal."""
        texts, first, which = np.unique(cells, True, True)
        plain_texts = [re.sub(r"[.,]0+$", "", text) for text in texts.tolist()]
        for text, row in zip(plain_texts, first):
            require(
                _HEXADECIMAL.fullmatch(text),
                f"{self.path}, line {lines[row]}: {text[:40]!r} is no user's id; "
                "write 17921 or 0x4601",
            )
        base = 10 if all(map(str.isdigit, plain_texts)) else 16
        return np.array([int(text, base) for text in plain_texts])[which]

    def require_distinct(self, keys: np.ndarray, lines: np.ndarray) -> None:
        """Raises `UserError` if two rows have the same `keys` [row, axis]."""
        _, first, which = np.unique(keys, True, True, axis=0)
        if len(first) < len(keys):
            again = int((first[which.ravel()] != np.arange(len(keys))).argmax())
            raise UserError(
                f"{self.path}, lines {lines[first[which.ravel()[again]]]} and {lines[again]} are "
                "the "
                "same entry; remove one, or name the column that parts them as an axis"
            )

    def dense(self) -> Variable:
        """Returns the array, in which a link that has no rows is zero."""
        columns = self.columns()
        names = [name for name in columns if name not in ("value", "line")]
        distinct, places = zip(*(np.unique(columns[name], return_inverse=True) for name in names))
        self.require_distinct(np.stack(places, 1), columns["line"])
        require_loadable("the table", shape := tuple(map(len, distinct)), 16)
        values, given = np.zeros(shape, complex), np.zeros(shape, bool)
        values[places], given[places] = columns["value"], True
        within = tuple(i for i, name in enumerate(names) if name in ("antenna", "subband"))
        complete = np.broadcast_to(given.all(within, keepdims=True), shape)
        if not (whole := complete[places]).all():
            raise UserError(
                f"{self.path}, line {columns['line'][whole.argmin()]}: this link lacks some of its "
                "antennas or subbands; add their rows, or remove the link's"
            )
        variable = loaded("table", shape, lambda: values, True)
        return Variable(
            variable.name, shape, variable.read, variable.is_complex, dimensions=tuple(names)
        )


def _of_header(path: Path, row: Row) -> LongTable | None:
    names = [name.lstrip("#") for name in row[1]]
    logged = [_LOGGED_AXES.get(plain(name)) for name in names]
    is_log, usual = not {"frame", "user"}.isdisjoint(logged), axes_named(names)
    if "slot" in map(plain, names):  # a time beside it is only a stamp
        usual = [None if it == "slot" != plain(name) else it for it, name in zip(usual, names)]
    axes = [own if is_log and own else other for own, other in zip(logged, usual)]
    kinds = [axis or role for axis, role in zip(axes, roles_of(names))]
    if not ({"real", "imaginary", "antenna"} <= set(kinds) and len(list(filter(None, axes))) > 1):
        return None
    used = [kind for kind in kinds if kind and kind not in ("magnitude", "phase")]
    for kind in used:
        twice = " and ".join(name for name, it in zip(names, kinds) if it == kind)
        require(
            used.count(kind) == 1,
            f"{path} has the columns {twice}, which both give the {kind}; remove one",
        )
    return LongTable(path, {kind: kinds.index(kind) for kind in used}, row, is_log)


def long_table(path: Path) -> LongTable | None:
    """Returns it, if the file is a table whose header names the parts of a value, and its axes."""
    if path.suffix.lower() not in csv_file.SUFFIXES or not path.is_file():
        return None
    with ExitStack() as stack:
        _, text, dialect = csv_file.open_table(path, stack)
    start = "".join(text.splitlines(keepends=True)[: 20 * _HEADER_WITHIN])
    found = (_of_header(path, row) for row in dialect.rows(start, 1)[:_HEADER_WITHIN])
    return next(filter(None, found), None)
