"""Writes a matplotlib figure in the format that its file's name ends in."""

from pathlib import Path
from typing import Any

from ddcbf_agent.support.errors import require
from ddcbf_agent.support.files import replacing
from ddcbf_agent.support.outputs import FileKind

PICTURE_FILE = FileKind.by_start("a picture", rb"\x89PNG|%PDF|<\?xml.*<svg")


def require_picture_name(path: Path | None) -> None:
    if path:
        require(path.suffix.lower() in (".png", ".svg", ".pdf"), "end --plot in .png, .svg or .pdf")


def save_picture(figure: Any, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=150)
