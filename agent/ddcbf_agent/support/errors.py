"""The errors that a user can fix."""

import sys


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
    """A library's error, short enough to quote in one of ours."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)
