"""Tables as spreadsheets, MATLAB, numpy and pandas save them."""

import csv
import io
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.files import read_limited
from ddcbf_agent.support.toml_file import text_encoding
from ddcbf_datasets.sources.variable import Variables, loaded

SUFFIXES = (".csv", ".tsv", ".txt")
_MAX_BYTES = 256 << 20
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": None, " ": None, "(": None, ")": None})


def read_csv(path: Path) -> Variables:
    """`table` is [row, column]. With a header, each column has its name too."""
    raw = read_limited(path, "CSV file", _MAX_BYTES)
    rows = _rows(raw.decode(text_encoding(raw), errors="replace"))
    require(rows, f"{path} has no rows; save the table again")
    first = rows[0][1]
    named = all(_number(cell) is None for cell in first if cell)
    # pandas saves its row numbers first, under an empty name, and may number the columns too.
    numbered = not first[0] and (named or first[1:] == list(map(str, range(len(first) - 1))))
    names = first[numbered:] if named or numbered else []
    require(
        rows := rows[bool(names) :], f"{path} has a header and no numbers; save the table again"
    )
    table = np.zeros((len(rows), len(first) - numbered), complex)
    for values, (line, cells) in zip(table, rows):
        require(
            len(cells) == len(first),
            f"{path}, line {line}: {len(cells)} cells, not {len(first)}; fill every row",
        )
        numbers = [_number(cell) if cell else np.nan for cell in cells[numbered:]]
        if None in numbers:
            cell = cells[numbered + numbers.index(None)][:40]
            raise UserError(
                f"{path}, line {line}: {cell!r} is no number; write them as 1.5e-7 or 1e-7-2e-7i"
            )
        values[:] = numbers
    whole = table if table.imag.any() else table.real
    variables = {"table": loaded("table", whole.shape, lambda: whole, from_matlab=True)}
    for name, column in zip(names, table.T):
        column = column if column.imag.any() else column.real
        variables.setdefault(name, replace(loaded(name, column.shape, column.copy), repeated=True))
    return variables


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """With their line numbers, and without the empty rows and last columns that sheets leave."""
    text = re.sub(r"\r\n?", "\n", text)
    stated = re.match(r'"?sep=(.)"?\n', text)
    text = re.sub(r'\A"?sep=.*|\A# (?=\S+[,;\t])|^(#[ #]|%).*', "", text, flags=re.MULTILINE)
    # A comma beside one of the others is a decimal one.
    spaced = re.search(r"[\dij)] +[-+(]?\d", text[:4096]) and "," not in text[:4096]
    delimiter = (
        stated[1]
        if stated
        else next(
            (each for each in ";\t" if each in text[: 1 << 20].replace(";\n", "\n")),
            " " if spaced else ",",
        )
    )
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [
        (reader.line_num, [cell.strip() for cell in row])
        for row in reader
        if any(map(str.strip, row))
    ]
    width = max((max(i for i, cell in enumerate(row) if cell) + 1 for _, row in rows), default=0)
    return [(line, row[:width]) for line, row in rows]


def _number(cell: str) -> complex | None:
    text = cell.translate(_PLAIN).lower().replace("+-", "-")
    # Around a real number, brackets are a spreadsheet's minus sign.
    if re.fullmatch(r"\([^ij]*\)", cell):
        text = f"-{text}"
    if "_" in text or ("," in text and "." in text) or not re.search(r"\d|nan|inf", text):
        return None
    try:
        return complex(re.sub(r"\*?i$", "j", text).replace(",", "."))
    except ValueError:
        return None
