"""Sets the agents beside stock RZF on whatever a lab has: logs, a capture or a dataset."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from ddcbf_agent.actors.actor import announced_actor
from ddcbf_agent.capture.soundings import Assumptions, Capture, is_capture
from ddcbf_agent.support.errors import require
from ddcbf_agent.tracking.model import DEPTH
from ddcbf_datasets.dataset import Dataset
from ddcbf_datasets.layout import CAPTURED_RATE_MODEL, Header
from ddcbf_datasets.log_reader import is_log, logs_in
from ddcbf_simulator.evaluation import recordings
from ddcbf_simulator.evaluation.replay import replayed
from ddcbf_simulator.evaluation.runner import Plan, Scores, score_methods
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.workers import Workers

_SCORED_SLOTS = 200  # in all drops together, roughly
_USUAL_CALIBRATION_DB = -20.0  # of a real array; a capture has no feedback that could show it


@dataclass(frozen=True)
class Told:
    """What the user says that the source does not. `ddcbf-sim assess --help` has each."""

    gain_db: list[str] | None = None
    scs_khz: int | None = None
    cell: int = 0
    calibration_error_db: float | None = None


@dataclass(frozen=True)
class Verdict:
    scores: Scores
    assumed: list[str]
    files: list[Path]
    plan: Plan | None = None  # for a dataset of true channels, which is played and not replayed


def assess(source: Path, told: Told, actor: Path | None, workers: Workers) -> Verdict:
    if is_capture(source):
        header = Header(rate_model=CAPTURED_RATE_MODEL)
        assumed = Assumptions.of(
            told.gain_db, told.scs_khz, told.cell, (header.power_dbm, header.noise_dbm)
        )
        capture = Capture(source, assumed)
        recording = recordings.of_capture(capture, replace(header, slot_ms=assumed.slot_ms))
        recording.calibration_error_db = _USUAL_CALIBRATION_DB
        verdict = _replayed(recording, told, actor, [source])
        return replace(verdict, assumed=[f"read {capture.summary()}", *verdict.assumed])
    require(
        replace(told, calibration_error_db=None) == Told(),
        f"--gain-db, --scs-khz and --cell are for captures, and {source} is none; leave them out",
    )
    if source.is_dir() or is_log(source):
        files = logs_in(source) if source.is_dir() else [source]
        return _replayed(recordings.of_logs(files), told, actor, files)
    with Dataset(source) as dataset:
        if dataset.header.is_measured:
            recording = recordings.of_dataset(dataset, range(len(dataset)))
            if "assumed" in dataset.header.source:
                recording.calibration_error_db = _USUAL_CALIBRATION_DB
                recording.assumed = [dataset.header.source["assumed"]]
            return _replayed(recording, told, actor, [source])
        conditions = Conditions(soundings=True, calibration_error_db=told.calibration_error_db)
        period = conditions.measuring(dataset.header.slot_ms).period
        slots = [drop.slots for drop in dataset]
    skip = min(DEPTH * period, max(slots) // 2)
    every = max(1, sum(max(0, count - skip) for count in slots) // _SCORED_SLOTS)
    # A step that shares a factor with the period would score only some ages of the CSI.
    while math.gcd(every, period) > 1:
        every += 1
    plan = Plan(conditions, actor, skip=skip, every=every)
    scores = score_methods(source, ["rzf", "rzf-perfect", "actor"], plan, workers)
    how = "the channels count as the truth, and get a stack's soundings, as with --soundings"
    return Verdict(scores, [how], [source], plan)


def _replayed(
    recording: recordings.Recording, told: Told, actor: Path | None, files: list[Path]
) -> Verdict:
    if told.calibration_error_db is not None:
        recording.calibration_error_db = told.calibration_error_db
    return Verdict(*replayed(recording, announced_actor(actor)), files)
