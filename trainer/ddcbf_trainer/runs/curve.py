"""The record of a fit's loss and held-out checks, as CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from ddcbf_agent.support.files import write_whole
from ddcbf_agent.support.outputs import FileKind

_COLUMNS = ("network", "step", "loss", "held_out")
CURVE_FILE = FileKind.by_start("a ddcbf curve", ",".join(_COLUMNS).encode())


def write_curve(path: Path, rows: Iterable[Sequence[object]]) -> None:
    csv.writer(text := io.StringIO()).writerows([_COLUMNS, *rows])
    write_whole(path, text.getvalue())
