"""Loads a function or a class that a user names on the command line. Nothing else loads code."""

import importlib
import importlib.util
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ddcbf_agent.support.errors import UserError, first_line, require
from ddcbf_agent.support.files import require_file
from ddcbf_agent.support.toml_file import suggestion

_PACKAGES = {"ddcbf_agent", "ddcbf_datasets", "ddcbf_simulator", "ddcbf_trainer"}
_LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<")


def parts_of(spec: str, option: str) -> tuple[str, str]:
    """Returns the file or module, and the name, of FILE.py:NAME or MODULE:NAME."""
    place, _, name = (part.strip() for part in spec.rpartition(":"))
    require(
        place and name.isidentifier(), f"{option} is {spec!r}; write FILE.py:NAME or MODULE:NAME"
    )
    return place, name


def file_of(spec: str | None) -> Path | None:
    """Returns the file that a user's code is in, if it is named."""
    if spec and spec.lower().endswith(".onnx"):
        return Path(spec)
    place = (spec or "").rpartition(":")[0].strip()
    return Path(place) if place.lower().endswith(".py") else None


def described(error: BaseException) -> str:
    """Returns an error in one line, with the deepest file and line that are not a library's."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}"
    stack = traceback.extract_tb(error.__traceback__)
    frames = [it for it in stack if _PACKAGES.isdisjoint(Path(it.filename).parts)]
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)] or frames
    place = f"{own[-1].filename}, line {own[-1].lineno}: " if own else ""
    return f"{place}{type(error).__name__}: {first_line(error)}"


@contextmanager
def blamed(what: str) -> Iterator[None]:
    """Turns whatever a user's code raises into a `UserError` with its file and line."""
    try:
        yield
    except UserError:
        raise
    except (Exception, SystemExit) as error:
        if (
            isinstance(error, SystemExit)
            and not isinstance(error.code, str)
            and (error.code or 0) > 128
        ):
            raise  # a signal is ending this process
        raise UserError(f"{what} failed: {described(error)}") from None


def load(spec: str, option: str) -> Any:
    """Returns what `spec` names. As for a script, a file's folder is searched for its imports."""
    place, name = parts_of(spec, option)
    if path := file_of(spec):
        require_file(path, f"{option}'s file")
    if (folder := str(path.resolve().parent if path else Path.cwd())) not in sys.path:
        sys.path.append(folder)
    with blamed(f"loading {place}"):
        if not path:
            try:
                module = importlib.import_module(place)
            except ModuleNotFoundError as error:
                require(
                    not f"{place}.".startswith(f"{error.name}."),
                    f"{option} names the module {place}, which is not installed; install it, or "
                    "write FILE.py:NAME",
                )
                raise
        else:
            found = importlib.util.spec_from_file_location(f"user_{path.stem}", path.resolve())
            assert found and found.loader
            sys.modules[found.name] = module = importlib.util.module_from_spec(found)
            found.loader.exec_module(module)
    known = [key for key, it in vars(module).items() if callable(it) and not key.startswith("_")]
    hint = suggestion(name, known) if known else "define it there"
    require(
        callable(getattr(module, name, None)), f"{place} has no function or class {name}; {hint}"
    )
    return getattr(module, name)
