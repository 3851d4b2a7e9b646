"""Reads TOML files as editors really save them."""

import codecs
import difflib
import math
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.files import read_limited

MAX_BYTES = 1 << 20


def read_toml(path: Path, what: str) -> dict[str, Any]:
    raw = read_limited(path, what, MAX_BYTES)
    try:
        text = raw.decode(text_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8") from None
    # Text pasted from a page has no-break spaces, which look like the plain ones that were meant.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid TOML: {error}; correct that line") from None


def text_encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Such files start with an ASCII character, so a zero byte there shows UTF-16 without a mark.
    if b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def suggestion(word: str, known: Collection[str]) -> str:
    """Returns the end of a message about an unknown name."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(known)}"


def check_keys(table: Mapping[str, Any], known: Collection[str], where: str) -> None:
    for key in table:
        if key not in known:
            raise UserError(f"{where}: unknown key {key!r}; {suggestion(key, known)}")


def number_in(value: Any, name: str, low: float, high: float, *, whole: bool = False) -> Any:
    """Returns `value` as a float, or an int if `whole`, if it is a number from `low` to `high`."""
    fits = type(value) in (int, float) and low <= value <= high and math.isfinite(value)
    kind = "a whole number" if whole else "a number"
    require(
        fits and (not whole or value == int(value)),
        f"{name} is {value!r}; use {kind} from {low:g} to {high:g}"
        + ", without quotes" * isinstance(value, str),
    )
    return int(value) if whole else float(value)
