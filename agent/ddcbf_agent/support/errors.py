"""The errors that a user can fix."""

import os
import sys
from typing import TextIO


class UserError(Exception):
    """Bad input. The text is one line that names the cause and the fix."""


class RequestError(UserError):
    """A request that cannot be served; `field` names the key at fault."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(field, message)
        self.field, self.message = field, message

    def __str__(self) -> str:
        return self.message


def require(condition: object, message: str) -> None:
    """Raises `UserError(message)` unless `condition` holds."""
    if not condition:
        raise UserError(message)


def first_line(error: BaseException) -> str:
    """Returns a library's error, short enough to quote in one of ours."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:400]


def tell(text: str, stream: TextIO | None = None) -> None:
    """Prints a line in the course of some work, which goes on if the reader has closed the pipe."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def note(message: str) -> None:
    tell(f"note: {message}", sys.stderr)


def warn(message: str) -> None:
    tell(f"warning: {message}", sys.stderr)
