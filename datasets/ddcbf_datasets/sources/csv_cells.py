"""From a table's text to its numbers, a few lines at a time."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddcbf_agent.support.errors import UserError, require

_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": None, " ": None, "(": None, ")": None})
_REAL = r"[-+]?(?:[\d.]+(?:[eE][-+]?\d+)?|nan|inf)"
_PAIR = re.compile(rf"\( *({_REAL}) *, *({_REAL}) *\)")  # as C++ and Fortran print
_COMMENT = re.compile(r"^(#[ #]|%).*", re.MULTILINE)

Row = tuple[int, list[str]]  # its line number and cells


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    pairs: bool  # whether (1,2) is a complex number, and not a spreadsheet's -1.2

    @classmethod
    def of(cls, start: str, stated: str | None) -> "Dialect":
        """From the first lines, and the delimiter that the file may have `stated`."""
        start = _COMMENT.sub("", start[: 1 << 20])
        found = _PAIR.findall(start)
        pairs = bool(found) and (
            ";" not in start or any("." in a + b or "-" in b for a, b in found)
        )
        start = cls(",", pairs).cleaned(start)
        # A comma beside one of the others is a decimal one.
        spaced = re.search(r"[\dij)] +[-+(]?\d", start[:4096]) and "," not in start[:4096]
        others = [each for each in ";\t" if each in start.replace(";\n", "\n")]
        return cls(stated or [*others, " " if spaced else ","][0], pairs)

    def cleaned(self, text: str) -> str:
        if "#" in text or "%" in text:
            text = _COMMENT.sub("", text)
        return _PAIR.sub(r"\1+\2j", text).replace("++", "+") if self.pairs else text

    def rows(self, text: str, first_line: int) -> list[Row]:
        """Without the empty rows that sheets leave."""
        lines = self.cleaned(text).splitlines(keepends=True)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        return [
            (first_line + reader.line_num - 1, [cell.strip() for cell in row])
            for row in reader
            if any(map(str.strip, row))
        ]

    def numbers(
        self, text: str, first_line: int, columns: list[int], width: int, path: Path
    ) -> np.ndarray:
        """Returns those `columns` [row, column] as complex values. A row has `width` cells."""
        try:
            return self._quickly(text, columns, width)
        except ValueError:
            rows = self.rows(text, first_line)
        table = np.zeros((len(rows), len(columns)), complex)
        for values, (line, cells) in zip(table, rows):
            require(
                len(cells) > columns[-1] and not any(cells[width:]),
                f"{path}, line {line}: {len(cells)} cells, not {width}; fill every row",
            )
            for place, cell in enumerate(map(cells.__getitem__, columns)):
                if (value := number(cell) if cell else np.nan) is None:
                    raise UserError(
                        f"{path}, line {line}: {cell[:40]!r} is no number; "
                        "write them as 1.5e-7 or 1e-7-2e-7i"
                    )
                values[place] = value
        return table

    def _quickly(self, text: str, columns: list[int], width: int) -> np.ndarray:
        """numpy's reader is fifty times as fast. It raises ValueError on anything unusual."""
        text = self.cleaned(text).replace("i", "j").replace("\u2212", "-")
        if self.delimiter != ",":
            text = text.replace(",", ".")
        if text.count("(") != text.count("j)") or not text.strip():
            raise ValueError
        table = np.loadtxt(
            [line.removesuffix(self.delimiter) for line in text.splitlines()],
            complex if "j" in text else float,
            comments=None,
            delimiter=self.delimiter.strip(" ") or None,
            converters=dict.fromkeys(set(range(width)).difference(columns), lambda _: 0),
            ndmin=2,
            quotechar='"',
        )
        if table.shape[1] != width:
            raise ValueError
        return table[:, columns].astype(complex)


def number(cell: str) -> complex | None:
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
