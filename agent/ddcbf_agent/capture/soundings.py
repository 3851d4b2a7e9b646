"""Turns a capture's valid reports into soundings, with the gains that they lack."""

import math
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddcbf_agent.capture import nfapi, packets
from ddcbf_agent.protocol.sounding import parse_sounding, sounding_fields
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError, UserError, require
from ddcbf_agent.support.toml_file import number_in

ASSUMED_SNR_DB = 20.0  # of one antenna's downlink at full power: a user well within its cell
_QUIET_RMS = 64.0  # counts; OpenAirInterface's empty reports have 4, and its users 500
_QUIETER = 0.1  # of a user's last amplitude
_PAST_FRAME = "reports past the last slot of a frame"
_MOST_PAST_FRAME = 0.1  # of all reports; more are no accident
_LAGS, _FEWEST_GROUPS, _STRUCTURE = 8, 16, 3.0


@dataclass(frozen=True)
class Assumptions:
    """What a capture does not say."""

    gains_db: dict[int | None, float]  # by RNTI, and for all others under None
    scs_khz: int = 30
    cell: int = 0
    all_stated: bool = False  # whether the user has given the gain under None

    @classmethod
    def of(
        cls,
        gain_db: Sequence[str] | None,
        scs_khz: int | None,
        cell: int,
        powers_dbm: tuple[float, float],
    ) -> "Assumptions":
        """Takes them from the options.

        `powers_dbm` are the station's power and the user's noise.
        """
        scs_khz = 30 if scs_khz is None else scs_khz
        require(scs_khz in (15, 30, 60, 120), f"--scs-khz is {scs_khz}; use 15, 30, 60 or 120")
        usual_db = ASSUMED_SNR_DB - powers_dbm[0] + powers_dbm[1]
        gains: dict[int | None, float] = {}
        for text in gain_db or []:
            rnti, _, value = re.sub(r"\s", "", text.lower().replace("\u2212", "-")).rpartition("=")
            try:
                gain = number_in(float(value.removesuffix("db")), "--gain-db", -400, 0)
                gains[int(rnti, 0) if rnti else None] = gain
            except ValueError:
                raise UserError(
                    f"--gain-db is {text!r}; write -110 for all users, or 0x4601=-110 for one"
                ) from None
        return cls({None: usual_db} | gains, scs_khz, cell, None in gains)

    @property
    def slots_a_frame(self) -> int:
        return self.scs_khz * 10 // 15

    @property
    def slot_wrap(self) -> int:
        return nfapi.FRAMES * self.slots_a_frame

    @property
    def slot_ms(self) -> float:
        return 15 / self.scs_khz

    def __str__(self) -> str:
        own = [
            f"{db:g} dB for 0x{user:04x}" for user, db in self.gains_db.items() if user is not None
        ]
        gains = ", ".join(
            [*own, f"{self.gains_db[None]:g} dB for every {'other ' * bool(own)}user"]
        )
        return (
            f"reports carry no gain, so the path gain is taken as {gains} (see --gain-db); "
            f"subcarriers are taken to be {self.scs_khz} kHz apart"
        )


def is_capture(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return packets.is_capture(file.read(1024))


def is_only_noise(iq: np.ndarray, last_rms: float) -> bool:
    """A channel is correlated from one PRG to the next, and noise is not.

    A wide PRG can hide that, so the report must be faint too. `last_rms` is its user's.
    """
    x = iq.astype(np.float32).view(np.complex64).reshape(-1, iq.shape[2])
    groups, rms = x.shape[1], _rms(iq)
    if groups < _FEWEST_GROUPS or rms > max(_QUIET_RMS, _QUIETER * last_rms):
        return not rms
    found = np.mean([abs(np.vdot(x[:, :-lag], x[:, lag:])) ** 2 for lag in range(1, _LAGS + 1)])
    by_chance = (abs(x.conj().T @ x) ** 2).sum() / groups  # even if antennas share their noise
    return bool(found <= _STRUCTURE * by_chance)


def _rms(iq: np.ndarray) -> float:
    return math.sqrt(2 * np.square(iq, dtype=float).mean())


class Capture:
    """A file, or `-` for standard input. It counts what it reads, and what it drops."""

    def __init__(self, path: Path, assumed: Assumptions) -> None:
        self.path, self.assumed = path, assumed
        self.name = "standard input" if str(path) == "-" else path.name
        self.taken, self.dropped = 0, Counter[str]()
        self._cells: list[tuple[object, ...]] = []  # that have sent reports, in that order
        self._frames: dict[tuple[object, ...], int] = {}  # each one's SFN, with the wraps undone
        self._last: dict[int, tuple[int, float]] = {}  # each user's time and amplitude

    def soundings(self) -> Iterator[Fields]:
        """Yields them as they go on the wire, but with the wraps of the frame number undone."""
        is_pipe = str(self.path) == "-"
        require(not (is_pipe and sys.stdin.isatty()), "- reads a pipe, as from `tcpdump -U -w -`")
        require(is_pipe or self.path.exists(), f"the capture {self.path} does not exist; check it")
        with nullcontext(sys.stdin.buffer) if is_pipe else self.path.open("rb") as source:
            datagrams = packets.datagrams(source, self.name, self.dropped)
            for item in nfapi.reports(datagrams, self.dropped):
                if isinstance(item, nfapi.Moment):
                    self._frame(item)
                elif fields := self._sounding(item):
                    self.taken += 1
                    yield fields
        require(
            self.dropped[_PAST_FRAME] <= _MOST_PAST_FRAME * (self.taken + self.dropped.total()),
            f"{self.name} has reports past the {self.assumed.slots_a_frame} slots of a frame at "
            f"{self.assumed.scs_khz} kHz; raise --scs-khz",
        )
        require(
            self.taken or not self.dropped[nfapi.AERIAL],
            f"{self.name} is NVIDIA Aerial's nvipc log, whose SRS reports cannot be read yet; send "
            "them to an agent as soundings, or write them as a table with a row for each entry",
        )
        require(
            self.taken,
            f"{self.name} holds no valid SRS report{self._losses()}; capture the UDP traffic "
            "between the PHY and the MAC (nFAPI P7) while a user sounds",
        )

    def _frame(self, at: nfapi.Moment) -> int:
        last = self._frames.pop(at.cell, at.sfn)
        frame = last + (at.sfn - last + nfapi.FRAMES // 2) % nfapi.FRAMES - nfapi.FRAMES // 2
        self._frames[at.cell] = frame = frame if frame >= 0 else at.sfn
        if len(self._frames) > limits.MAX_STATIONS:
            del self._frames[next(iter(self._frames))]
        return frame

    def _sounding(self, report: nfapi.Report) -> Fields | None:
        at, assumed = report.at, self.assumed
        if at.cell not in self._cells and len(self._cells) <= assumed.cell:
            self._cells.append(at.cell)
        if self._cells[assumed.cell :] != [at.cell]:
            return self._drop("reports of another cell; see --cell")
        if at.slot >= assumed.slots_a_frame:
            return self._drop(_PAST_FRAME)
        time = self._frame(at) * assumed.slots_a_frame + at.slot
        last_time, last_rms = self._last.get(report.rnti, (-1, 0.0))
        if time == last_time:
            return self._drop("reports that were captured twice")
        if is_only_noise(report.iq, last_rms):
            return self._drop("reports of noise alone")
        gain_db = assumed.gains_db.get(report.rnti, assumed.gains_db[None])
        fields = sounding_fields(time, report.iq[None], [report.rnti], gain_db=[gain_db])
        fields["gain_assumed"] = not (assumed.all_stated or report.rnti in assumed.gains_db)
        try:
            parse_sounding(fields)
        except RequestError:
            return self._drop("reports beyond the limits of a sounding")
        self._last[report.rnti] = time, _rms(report.iq)
        return fields

    def _drop(self, reason: str) -> Fields | None:
        self.dropped[reason] += 1
        return None

    def _losses(self) -> str:
        counts = [f"{reason}: {count:,}" for reason, count in self.dropped.items() if count]
        return f" (dropped: {'; '.join(counts)})" if counts else ""

    def summary(self) -> str:
        return f"{self.taken:,} reports of {len(self._last)} users from {self.name}{self._losses()}"
