"""Sets the agents beside their rivals on whatever a lab has: logs, a capture or a dataset."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from ddcbf_agent import Actor
from ddcbf_agent.capture.soundings import Assumptions
from ddcbf_agent.support.errors import require
from ddcbf_datasets.dataset import Dataset
from ddcbf_datasets.importing.assumptions import require_plausible
from ddcbf_datasets.layout import CAPTURED_RATE_MODEL, Header
from ddcbf_datasets.logs.log_reader import is_log, logs_in
from ddcbf_datasets.logs.logged_table import has_reports, reports_in
from ddcbf_simulator.assessment import recordings
from ddcbf_simulator.assessment.judging import ASSESSED_RIVALS
from ddcbf_simulator.assessment.replay import USUAL_CALIBRATION_DB, Replayed, replayed
from ddcbf_simulator.evaluation.agents import Agent
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.runner import score_methods
from ddcbf_simulator.evaluation.scores import Scores
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.workers import Workers

_SCORED_SLOTS = 200  # in all drops together, roughly
# Path gains that are not known may as well be these many dB from the guess, for users in turn:
# all at the cell's edge, all near its mast, or spread over it. The guess is an SNR of 20 dB.
_OTHER_GAINS_DB = [(-15.0,), (15.0,), (-12.0, 12.0, 0.0), (12.0, 0.0, -12.0)]


@dataclass(frozen=True)
class Told:
    """What the user says that the source does not. `ddcbf-sim assess --help` has each."""

    gain_db: list[str] | None = None
    scs_khz: int | None = None
    cell: int = 0
    calibration_error_db: float | None = None
    slot_ms: float | None = None


@dataclass(frozen=True)
class Verdict:
    scores: Scores
    assumed: list[str]
    files: list[Path]
    plan: EvaluationPlan | None = (
        None  # for a dataset of true channels, which is played and not replayed
    )
    alternatives: Sequence[Scores] = ()  # under other values of the gains that are not known


def assess(source: Path, told: Told, agents: dict[str, Agent], workers: Workers) -> Verdict:
    require(
        has_reports(source) or not (told.gain_db or told.scs_khz or told.cell),
        f"--gain-db, --scs-khz and --cell are for captures, and {source} is none; leave them out",
    )
    if not (has_reports(source) or source.is_dir() or is_log(source)):
        with Dataset(source) as dataset:
            plan = None if dataset.header.is_measured else _plan(dataset, told, agents)
        if plan:
            return _played(source, plan, workers)
    require(told.slot_ms is None, f"{source} has its own clock; leave out --slot-ms")
    files = logs_in(source) if source.is_dir() else [source]
    found = _replay(source, told, agents, (0.0,))
    if not found.gains_assumed:
        return Verdict(found.scores, found.assumed, files)
    jobs = [(source.absolute(), told, agents, shifts_db) for shifts_db in _OTHER_GAINS_DB]
    others = [each.scores for each in workers.map(_replay, jobs, "other gains")]
    covered = "the intervals also cover path gains that are up to 15 dB from the guess"
    return Verdict(found.scores, [*found.assumed, covered], files, alternatives=others)


def _plan(dataset: Dataset, told: Told, agents: dict[str, Agent]) -> EvaluationPlan:
    """Returns how to play a dataset of true channels."""
    require(
        not all(drop.is_static() for drop in dataset),
        f"nothing moves in {dataset.path}, whose drops are snapshots, so it cannot show what "
        "old soundings cost; score it with `ddcbf-sim evaluate`",
    )
    error_db = told.calibration_error_db
    conditions = Conditions(
        soundings=True,
        calibration_error_db=USUAL_CALIBRATION_DB if error_db is None else error_db,
        slot_ms=told.slot_ms,
    )
    conditions.check(dataset)
    plan = EvaluationPlan(conditions, agents, explained=list(agents)[-1])
    plan = plan.after_warm_up(dataset, "give channels that last longer")
    every = max(1, sum(max(0, drop.slots - plan.skip) for drop in dataset) // _SCORED_SLOTS)
    # A step that shares a factor with the period would score only some ages of the CSI.
    while math.gcd(every, conditions.measuring(dataset.header.slot_ms).period) > 1:
        every += 1
    return replace(plan, every=every)


def _played(source: Path, plan: EvaluationPlan, workers: Workers) -> Verdict:
    scores = score_methods(source, [*ASSESSED_RIVALS, *plan.agents], plan, workers)
    assumed = [
        "the channels count as the truth, and get a stack's soundings, as with --soundings",
        f"the reciprocity error is taken as {plan.conditions.calibration_error_db:g} dB "
        "(see --calibration-error-db)",
    ]
    return Verdict(scores, assumed, [source], plan)


@contextmanager
def _recording(source: Path, told: Told) -> Iterator[recordings.Recording]:
    if has_reports(source):
        header = Header(rate_model=CAPTURED_RATE_MODEL)
        powers_dbm = header.power_dbm, header.noise_dbm
        assumed = Assumptions.of(told.gain_db, told.scs_khz, told.cell, powers_dbm)
        yield recordings.of_capture(reports_in(source, assumed), header)
    elif source.is_dir() or is_log(source):
        yield recordings.of_logs(logs_in(source) if source.is_dir() else [source])
    else:
        with Dataset(source) as dataset:
            require_plausible(dataset)
            yield recordings.of_dataset(dataset, range(len(dataset)))


def _replay(
    source: Path, told: Told, agents: dict[str, Agent], shifts_db: Sequence[float]
) -> Replayed:
    """Each agent has a replay of its own, in which the same requests are scored."""
    scores: Scores = {}
    for name, agent in agents.items():
        with _recording(source, told) as recording:
            found = replayed(
                recording, Actor(agent.actor), told.calibration_error_db, shifts_db, agent.plug_in()
            )
        served = found.scores.pop("actor")
        scores = (scores or found.scores) | {name: served}
    return found._replace(scores=scores)
