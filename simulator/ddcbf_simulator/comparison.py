"""What `evaluate`, `run` and `assess` share: from their options to a plan, and to a result."""

import json
import math
import re
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ddcbf_agent import Actor
from ddcbf_agent.support import command
from ddcbf_agent.support.errors import UserError, note, require
from ddcbf_agent.support.toml_file import number_in
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.evaluation.methods import TRACKING, methods_for
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.runner import score_methods
from ddcbf_simulator.evaluation.scores import Scores
from ddcbf_simulator.radio.playback import say_if_static
from ddcbf_simulator.reports import sentences, table
from ddcbf_simulator.reports.report import Report
from ddcbf_simulator.workers import Workers

_MOST_LOADS = 16
_OTHER_LOADS = (0.5, 1.5)  # times a single load, so that a report's picture has a curve


@dataclass(frozen=True)
class Asked:
    """The options that say what is played. `ddcbf-sim evaluate --help` describes each."""

    dataset: Path
    method: str | None
    skip: int | None
    traffic: str
    load_mbps: str | None
    subband_mhz: float | None
    with_fair: bool
    as_json: bool
    report: Path | None

    def loads_mbps(self) -> list[float]:
        traffic = self.traffic.strip().lower()
        require(traffic in ("full", "ftp"), f"--traffic is {self.traffic!r}; use full or ftp")
        require(traffic == "ftp" or self.load_mbps is None, "--load-mbps needs --traffic ftp")
        if traffic == "full":
            return []
        require(not self.with_fair, "--traffic ftp has a fair scheduler; leave out --with-fair")
        words = (self.load_mbps or "").replace(",", " ").split()
        require(words, "--traffic ftp needs --load-mbps, the load that is offered to each cell")
        require(len(words) <= _MOST_LOADS, f"give {_MOST_LOADS} loads at most")
        try:
            loads = [number_in(float(word), "--load-mbps", 1e-3, 1e5) for word in words]
        except ValueError:
            raise UserError(f"--load-mbps is {self.load_mbps!r}; write 30, or 10,30,50") from None
        return list(dict.fromkeys(loads))


def absolute(actor: Path | None) -> Path | None:
    """Workers on other machines have other working folders."""
    if actor is None or str(actor) == "default":
        return None
    return actor if str(actor) == "none" else actor.absolute()


def compare(
    asked: Asked,
    plan: EvaluationPlan,
    usual_methods: str,
    workers: Workers,
    daemons: Callable[[EvaluationPlan], Scores] | None = None,
    running: bool = False,
) -> None:
    """Plays the methods at each load, and shows the result.

    `daemons` scores the agents in place of this process. If they were already `running`, their
    actors are not known.
    """
    loads = asked.loads_mbps()
    with Dataset(asked.dataset) as dataset:
        say_if_static(dataset)
        ports = max(drop.ports for drop in dataset)
        methods = methods_for(asked.method, usual_methods, ports, plan.conditions, bool(loads))
        played = [*methods, "actor"] if daemons else methods
        require(not plan.actor or "actor" in played, "--actor is not used; add actor to --method")
        plan = _completed(plan, asked, dataset, played)
        for load_mbps in loads:
            replace(plan, load_mbps=load_mbps).check(dataset)
        shown = list(loads)
        if asked.report and len(loads) == 1:
            slots = min(drop.slots for drop in dataset)
            others = [factor * loads[0] for factor in _OTHER_LOADS]
            loads += [load for load in others if plan.least_slots(dataset, load) <= slots]

    def scores_at(plan: EvaluationPlan) -> Scores:
        served = daemons(plan) if daemons else {}
        rest = [name for name in methods if name not in served]
        return score_methods(asked.dataset, rest, plan, workers) | served

    by_load = {load: scores_at(replace(plan, load_mbps=load)) for load in loads}
    if loads:  # the page has one load in detail
        plan = replace(plan, load_mbps=sorted(shown)[len(shown) // 2])
    scores = by_load[plan.load_mbps] if plan.load_mbps else scores_at(plan)
    fair = _fair_scores(asked.dataset, plan, workers) if asked.with_fair else None
    actor = None if running else Actor(plan.actor)
    report = Report([asked.dataset], scores, actor, asked.dataset, plan, fair, by_load=by_load)
    present(report, asked.as_json, asked.report, shown)


def _completed(
    plan: EvaluationPlan, asked: Asked, dataset: Dataset, methods: list[str]
) -> EvaluationPlan:
    """Returns the plan with what the dataset says, and with the trackers' warm-up skipped."""
    plan = replace(plan, subband_mhz=_subband_mhz(asked, plan, dataset), skip=asked.skip or 0)
    if asked.report:
        plan = replace(plan, explained="actor" if "actor" in methods else methods[0])
    plan.check(dataset)
    if asked.skip is None and not set(methods).isdisjoint(TRACKING):
        plan = plan.after_warm_up(dataset, "record for longer, or score the warm-up with --skip 0")
        if plan.skip:
            note(f"the first {plan.skip} slots of a drop are the trackers' warm-up, and not scored")
    return plan


def _subband_mhz(asked: Asked, plan: EvaluationPlan, dataset: Dataset) -> float:
    if not (plan.link_level or asked.load_mbps):
        require(asked.subband_mhz is None, "--subband-mhz needs --link-level or --traffic ftp")
        return math.nan
    if asked.subband_mhz is not None:
        return float(number_in(asked.subband_mhz, "--subband-mhz", 0.03, 400))
    require(
        dataset.header.subband_mhz,
        f"{dataset.path} does not say how wide a subband is, which sets the Mbit/s; "
        "give --subband-mhz",
    )
    return dataset.header.subband_mhz


def _fair_scores(dataset: Path, plan: EvaluationPlan, workers: Workers) -> Scores:
    fair = replace(plan.conditions, fair=True, random_weights=False)
    plan = replace(plan, conditions=fair, every=1, link_level=False, explained="")
    return score_methods(dataset, ["rzf", "scheduled", "actor"], plan, workers)


def present(report: Report, as_json: bool, page: Path | None, loads: list[float]) -> None:
    """Writes any page, and prints the result at these `loads`, or for full buffers."""
    if page:  # first, since whoever reads the table may close the pipe
        from ddcbf_simulator.reports.page import write_report  # loads matplotlib

        # A page is passed on, so it names files without their folders.
        words = [re.sub(r"^(--[\w-]+=)?.*[/\\](?=.)", r"\1", word) for word in sys.argv[1:]]
        write_report(page, report, shlex.join(["ddcbf-sim", *words]))
    fair, others = report.fair_scores or {}, report.alternatives
    if as_json and len(loads) > 1:
        rows = {f"{load:g}": table.summaries_of(report.by_load[load]) for load in loads}
        print(json.dumps(rows, indent=2))
    elif as_json:
        more = {f"{name}-fair": each for name, each in fair.items()}
        rows = table.summaries_of(report.scores, others) | table.summaries_of(more)
        print(json.dumps(rows, indent=2))
    else:
        for load in loads or [0]:
            scores = report.by_load.get(load, report.scores)
            lines = [f"\n{load:g} Mbit/s a cell" * (len(loads) > 1)]
            lines += [
                command.table(table.comparison_rows(scores, others)),
                *sentences.notes(scores),
            ]
            lines.append(sentences.fair_headline(fair) if fair else "")
            print(*filter(None, [*lines, sentences.headline(scores, others, load)]), sep="\n")
