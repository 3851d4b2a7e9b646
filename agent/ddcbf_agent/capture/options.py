"""The options of every command that reads a capture. Nothing heavy is imported here."""

from typing import Annotated

from typer import Option

GainDb = Annotated[
    list[str] | None,
    Option(
        metavar="[RNTI=]DB",
        help="Captures: the path gain of all users, or of one. Default: for an SNR of 20 dB.",
    ),
]
ScsKhz = Annotated[int | None, Option(help="Captures: the subcarrier spacing. Default: 30.")]
Cell = Annotated[
    int, Option(min=0, max=1023, help="Captures: which PHY, in order of their first reports.")
]
