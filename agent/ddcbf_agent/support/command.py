"""What the four commands share: --version, and errors without a traceback."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from ddcbf_agent.support.errors import UserError
from ddcbf_agent.support.lazy import missing_extra
from ddcbf_agent.support.system import signal_self

Force = Annotated[bool, typer.Option("--force", help="Replace an existing output.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, alone on standard output.")]


def version() -> str:
    from importlib import metadata

    return metadata.version("ddcbf")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ddcbf {version()}")
        raise typer.Exit


def new_app(summary: str, example: str) -> typer.Typer:
    app = typer.Typer(
        help=summary,
        epilog=f"Example: {example}",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )

    @app.callback()
    def options(
        _: Annotated[
            bool,
            typer.Option(
                "--version", callback=_print_version, is_eager=True, help="Print the version."
            ),
        ] = False,
    ) -> None:
        pass

    return app


def subcommand(
    app: typer.Typer, name: str, example: str, groups: dict[str, str] | None = None
) -> Callable[[Any], Any]:
    """`groups` has, under each heading of the help, the names of its parameters in order."""

    class Grouped(TyperCommand):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            left = {each.name: each for each in self.get_params(ctx)}
            arguments = [key for key, it in left.items() if it.param_type_name == "argument"]
            listed = {title: names.split() for title, names in (groups or {}).items()}
            for title, names in (
                {"Arguments": arguments} | listed | {"Other options": list(left)}
            ).items():
                records = [left.pop(key).get_help_record(ctx) for key in names if key in left]
                if any(records):
                    with formatter.section(title):
                        formatter.write_dl(list(filter(None, records)))

    return app.command(name, cls=Grouped if groups else None, epilog=f"\b\nExample:\n  {example}")


def _exit_on_signal(number: int, _: FrameType | None) -> None:
    raise SystemExit(128 + number)


def _signal_again(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that is raised inside a finaliser or a hook, a signal's too."""
    error = unraisable.exc_value
    if not isinstance(error, SystemExit | KeyboardInterrupt):
        sys.__unraisablehook__(unraisable)
        return
    number = signal.SIGTERM if isinstance(error, SystemExit) else signal.SIGINT
    timer = threading.Timer(0.01, signal_self, (number,))
    timer.daemon = True
    timer.start()


def run(app: typer.Typer) -> None:
    """Runs a command, turning what a user can fix into one line and exit status 1."""
    # The matrices are small: a BLAS pool only spins. This must precede numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # An exception unwinds `finally` blocks, which stop children and remove partial files.
    signal.signal(signal.SIGTERM, _exit_on_signal)
    sys.unraisablehook = _signal_again
    try:
        app()
    except UserError as error:
        sys.exit(f"error: {error}")
    except ModuleNotFoundError as error:
        if not (advice := missing_extra(error)):
            raise
        sys.exit(f"error: this command {advice}")
    except MemoryError:
        sys.exit("error: out of memory; use fewer cells, users, antennas or subbands")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        cause = os.strerror(error.errno) if error.errno else str(error)
        sys.exit(f"error: {place}{cause}; check the path, its permissions and the free space")


def given(**options: Any) -> dict[str, Any]:
    """Returns the options that the user set."""
    return {name: value for name, value in options.items() if value is not None}


def table(rows: list[list[str]]) -> str:
    """Returns aligned text: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
