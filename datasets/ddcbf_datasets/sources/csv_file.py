"""Tables as spreadsheets, MATLAB, numpy, pandas and C++ save them. They go through a spool file."""

import mmap
import re
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from ddcbf_agent.support.errors import note, require
from ddcbf_agent.support.toml_file import text_encoding
from ddcbf_datasets.sources.csv_cells import Dialect, Row, number
from ddcbf_datasets.sources.mapped import mapped
from ddcbf_datasets.sources.parts import Role, roles_of
from ddcbf_datasets.sources.variable import Index, Variable, Variables

SUFFIXES = (".csv", ".tsv", ".txt")
_MAX_BYTES = 4 << 30
CHUNK_CHARACTERS = 1 << 20
_LOOKED_AT = 1000  # rows, to tell what a column holds
_FEWEST_FOR_TIMES = 4  # rows, if a column of times has no name
# Grouped thousands, and a spreadsheet's errors, are refused and never left out as text.
_MEANT_AS_NUMBER = re.compile(r"[+-]?\d{1,3}([.,' ]\d{3})+([.,]\d+)?|#.*")
_TIME_WORDS = {
    "t",
    "time",
    "times",
    "timestamp",
    "date",
    "datetime",
    "epoch",
    "elapsed",
    "frame",
    "sfn",
    "slot",
}


def open_table(path: Path, stack: ExitStack) -> tuple[TextIO, str, Dialect]:
    """Returns the open file, its first lines, which have been read, and its dialect."""
    require(
        path.stat().st_size <= _MAX_BYTES, f"{path} is over the 4 GiB limit for tables; split it"
    )
    with path.open("rb") as raw:
        encoding = text_encoding(raw.read(4))
    file = stack.enter_context(path.open(encoding=encoding, errors="replace"))
    text = "".join(file.readlines(CHUNK_CHARACTERS) + file.readlines(1))
    stated = re.match(r'"?sep=(.)"?\n', text)
    text = re.sub(r'\A"?sep=.*|\A# (?=\S+[,;\t])', "", text)
    return file, text, Dialect.of(text, stated and stated[1])


def read_csv(path: Path, stack: ExitStack) -> Variables:
    """`table` is [row, column]. With a header, each column has its name too."""
    file, text, dialect = open_table(path, stack)
    rows = dialect.rows(text, 1)
    require(rows, f"{path} has no rows; save the table again")
    names, every = _header(rows, path)
    body = [row for _, row in rows[bool(names) :][:_LOOKED_AT]]
    headers = dict(zip(every, names))
    columns = [it for it in every if not _is_label(headers.get(it, ""), it, body)]
    require(columns, f"{path} has no column of numbers; write them as 1.5e-7 or 1e-7-2e-7i")
    if len(columns) < len(every):
        left_out = ", ".join(str(it + 1) for it in every if it not in columns)
        note(f"column {left_out} of {path} holds times or text, and is left out")
    names = [names[it - every.start] for it in columns if names]
    line = rows[0][0] + 1 if names else 1
    text = "".join(text.splitlines(keepends=True)[line - 1 :])

    spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    count, is_complex = 0, np.zeros(len(columns), bool)
    counts_from = {start: np.ones(len(columns), bool) for start in (0, 1)}
    while text:
        values = dialect.numbers(text, line, columns, every.stop, path)
        is_complex |= values.imag.any(0)
        for start, counts in counts_from.items():
            counts &= (values == start + count + np.arange(len(values))[:, None]).all(0)
        with np.errstate(over="ignore"):
            spool.write(values.astype(np.complex64).tobytes())
        count += len(values)
        line += text.count("\n")
        text = "".join(file.readlines(CHUNK_CHARACTERS))
    require(count, f"{path} has a header and no numbers; save the table again")
    spool.flush()
    mapping = mmap.mmap(spool.fileno(), 0, access=mmap.ACCESS_READ)
    stored = mapped("table", np.ndarray((count, len(columns)), np.complex64, mapping), mapping)

    # A column that only numbers the rows is no channel. Unnamed, it takes three rows to tell.
    roles = roles_of(names) if names else [None] * len(columns)
    numbering = (counts_from[0] | counts_from[1]) & (count >= (2 if names else 3))
    numbering &= np.array([role is None for role in roles]) & (
        bool(names) | (np.arange(len(roles)) == 0)
    )
    kept = np.flatnonzero(~numbering | numbering.all())
    if len(kept) < len(columns) and not names:
        note(f"the first column of {path} numbers its rows, and is left out")
    kept = kept[_first_parts_first([roles[place] for place in kept])]
    table = _columns(stored, "table", kept, is_complex)
    variables = {
        "table": replace(table, labels=tuple(names[place] for place in kept) if names else ())
    }
    for place, name in enumerate(names):
        column = _columns(stored, name, np.array([place]), is_complex).padded(1)
        variables.setdefault(name, replace(column, repeated=True))
    return variables


def _header(rows: list[Row], path: Path) -> tuple[list[str], range]:
    """The columns' names if there are any, and which columns hold values."""
    width = max(max(i for i, cell in enumerate(row) if cell) + 1 for _, row in rows)
    first = rows[0][1][:width]
    require(
        len(first) == width,
        f"{path}, line {rows[0][0]}: {len(first)} cells, not {width}; fill every row",
    )
    named = all(number(cell) is None for cell in first if cell)
    # pandas saves its row numbers first, under an empty name, and may number the columns too.
    labels = int(not first[0] and (named or _counts_up(first[1:])))
    if not (named or labels) and _counts_up(first) and len(rows) > 1:
        cells = [cell for _, row in rows[1:100] for cell in row[:width]]
        whole = all(re.fullmatch(r"[-+]?\d*", cell) for cell in cells)
        require(
            width not in (2, 3) or not whole,
            f"{path}, line {rows[0][0]}: {','.join(first)} may be a header or values; "
            "put a line of names first, in its place if it is a header",
        )
        named = width > 1 or cells[0].startswith("(")
    return first[labels:] if named or labels else [], range(labels, width)


def _is_label(name: str, column: int, rows: list[list[str]]) -> bool:
    """Says whether a column holds text or times, by its name or by its cells in these rows."""
    cells = [row[column] for row in rows if column < len(row) and row[column]]
    values = list(map(number, cells))
    if cells and all(value is None for value in values):
        return not any(map(_MEANT_AS_NUMBER.fullmatch, cells))
    if None in values or any(value.imag for value in values if value) or roles_of([name])[0]:
        return False
    if name:
        words = re.split(r"[^a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
        return not _TIME_WORDS.isdisjoint(words) and not any(map(str.isdigit, words))
    if column or len(values) < _FEWEST_FOR_TIMES or len(rows[0]) < 2:
        return False
    # No channel rises in equal steps, or is real while the next antenna's is complex.
    steps, beside = np.diff(np.array(values).real), number(rows[0][1])
    return bool(
        steps.min() > 0 and (np.ptp(steps) < 1e-3 * steps.min() or (beside and beside.imag))
    )


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _first_parts_first(roles: list[Role | None]) -> np.ndarray:
    """The order of columns in which each real part or magnitude is before its other part."""
    order = np.arange(len(roles))
    first = [place for place, role in enumerate(roles) if role in ("real", "magnitude")]
    second = [place for place, role in enumerate(roles) if role in ("imaginary", "phase")]
    if len(first) == len(second):
        for one, other in zip(first, second):
            order[[min(one, other), max(one, other)]] = one, other
    return order


def _columns(stored: Variable, name: str, places: np.ndarray, is_complex: np.ndarray) -> Variable:
    def read(index: Index) -> np.ndarray:
        wanted = places[index[1]]
        start = int(wanted.min())
        values = stored.read((index[0], slice(start, int(wanted.max()) + 1)))[:, wanted - start]
        return values if is_complex[places].any() else values.real

    shape = (stored.shape[0], len(places))
    return Variable(name, shape, read, lambda: bool(is_complex[places].any()), from_matlab=True)
