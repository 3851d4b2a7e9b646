"""What `evaluate`, `run` and `assess` share: from their options to plans, and to their scores."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ddcbf_agent.support.errors import UserError, note, require
from ddcbf_agent.support.toml_file import number_in
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.evaluation.agents import Agent
from ddcbf_simulator.evaluation.methods import TRACKING, methods_for
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.runner import score_methods
from ddcbf_simulator.evaluation.scores import Score, Scores
from ddcbf_simulator.evaluation.sweep import Sweep
from ddcbf_simulator.radio.playback import say_if_static
from ddcbf_simulator.reports.report import Report
from ddcbf_simulator.workers import Workers

_OTHER_LOADS = (0.5, 1.5)  # times a single load, so that a report's picture has a curve


@dataclass(frozen=True)
class Asked:
    """Holds the options that say what is played. `ddcbf-sim evaluate --help` describes each."""

    dataset: Path
    method: str | None
    skip: int | None
    traffic: str
    load_mbps: str | None
    sweep: str | None
    subband_mhz: float | None
    with_fair: bool
    explains: bool  # whether there is a page, which has more than the table

    def loads_and_sweep(self) -> tuple[list[float], Sweep | None]:
        """Several loads are a sweep too."""
        traffic, sweep = (
            self.traffic.strip().lower(),
            Sweep.parse(self.sweep) if self.sweep else None,
        )
        require(traffic in ("full", "ftp"), f"--traffic is {self.traffic!r}; use full or ftp")
        require(traffic == "ftp" or self.load_mbps is None, "--load-mbps needs --traffic ftp")
        require(not (sweep and self.with_fair), "--with-fair takes no --sweep; use --fair")
        if sweep and sweep.name == "load-mbps":
            require(self.load_mbps is None, "--sweep sets the load; leave out --load-mbps")
            return sweep.values, sweep
        if traffic == "full":
            return [], sweep
        require(not self.with_fair, "--traffic ftp has a fair scheduler; leave out --with-fair")
        require(self.load_mbps, "--traffic ftp needs --load-mbps, the load offered to each cell")
        try:
            loads = Sweep.parse(f"load-mbps={self.load_mbps}")
        except UserError:
            raise UserError(f"--load-mbps is {self.load_mbps!r}; write 30, or 10,30,50") from None
        require(len(loads.values) == 1 or not sweep, "with --sweep, give one --load-mbps")
        number_in(loads.values[0], "--load-mbps", 1e-3, 1e5)
        return loads.values, loads if len(loads.values) > 1 else sweep


def _rows(methods: list[str], plan: EvaluationPlan, always: bool) -> list[str]:
    """Returns the methods, with the actors' rows in the place of "actor", and the precoders'."""
    own = [name for name, agent in plan.agents.items() if agent.precoder]
    actors = [name for name in plan.agents if name not in own]
    unused = actors != ["actor"] or (plan.agents["actor"] != Agent() and not own)
    always = always or actors != ["actor"]
    require(
        always or "actor" in methods or not unused, "--actor is not used; add actor to --method"
    )
    listed = [*methods, *["actor"] * always]
    return list(
        dict.fromkeys([row for it in listed for row in (actors if it == "actor" else [it])] + own)
    )


def compare(
    asked: Asked,
    plan: EvaluationPlan,
    usual_methods: str,
    workers: Workers,
    daemons: Callable[[EvaluationPlan], list[Score]] | None = None,
) -> Report:
    """Plays the methods at each value of any sweep. `daemons` scores a plan's one agent."""
    loads, sweep = asked.loads_and_sweep()
    plan = replace(plan, load_mbps=loads[0] if loads else None)
    with Dataset(asked.dataset) as dataset:
        say_if_static(dataset)
        plan = replace(plan, subband_mhz=_subband_mhz(asked, plan, dataset))
        plans = sweep.plans(plan, dataset) if sweep else {plan.load_mbps or 0: plan}
        # The methods that fit are those for the CSI that is least like the ideal.
        conditions = min((it.conditions for it in plans.values()), key=lambda it: it.exact_csi)
        ports = max(drop.ports for drop in dataset)
        methods = methods_for(asked.method, usual_methods, ports, conditions, bool(loads))
        methods = _rows(methods, plan, always=bool(daemons))
        plans = _completed(plans, asked, dataset, methods)
        shown, plan = list(plans), plans[sorted(plans)[len(plans) // 2]]
        if asked.explains and loads and not sweep:
            slots, others = (
                min(drop.slots for drop in dataset),
                (it * loads[0] for it in _OTHER_LOADS),
            )
            sweep = Sweep(
                "load-mbps", [it for it in others if plan.least_slots(dataset, it) <= slots]
            )
            plans |= sweep.plans(plan, dataset)

    def scores_at(plan: EvaluationPlan) -> Scores:
        for agent in plan.agents.values():
            agent.check()
        alone = {name: replace(plan, agents={name: it}) for name, it in plan.agents.items()}
        found = {name: daemons(each) for name, each in alone.items()} if daemons else {}
        rest = [name for name in methods if name not in found]
        found |= score_methods(asked.dataset, rest, plan, workers)
        return {name: found[name] for name in methods}

    swept = {value: scores_at(each) for value, each in plans.items()}
    detailed = sorted(shown)[len(shown) // 2]
    fair = _fair_scores(asked.dataset, plan, workers) if asked.with_fair else None
    report = Report([asked.dataset], swept[detailed], plan.agents, asked.dataset, plan, fair)
    if not sweep:
        return report
    typed = shown if asked.sweep or len(loads) > 1 else []
    return replace(report, sweep=replace(sweep, values=typed), swept=swept, detailed=detailed)


def _completed(
    plans: dict[float, EvaluationPlan], asked: Asked, dataset: Dataset, methods: list[str]
) -> dict[float, EvaluationPlan]:
    """Returns the checked plans, which all skip the longest of their trackers' warm-ups."""
    skip, agents = (
        asked.skip or 0,
        [it for it in next(iter(plans.values())).agents if it in methods],
    )
    for plan in plans.values():
        replace(plan, skip=asked.skip or 0, load_mbps=None).check(dataset)
        if asked.skip is None and (agents or not set(methods).isdisjoint(TRACKING)):
            remedy = "record for longer, or score the warm-up with --skip 0"
            skip = max(skip, plan.after_warm_up(dataset, remedy).skip)
    if skip and asked.skip is None:
        note(f"the first {skip} slots of a drop are the trackers' warm-up, and not scored")
    explained = (agents or methods[:1])[-1] if asked.explains else ""
    plans = {value: replace(it, skip=skip, explained=explained) for value, it in plans.items()}
    for plan in plans.values():
        plan.check(dataset)
    return plans


def _subband_mhz(asked: Asked, plan: EvaluationPlan, dataset: Dataset) -> float:
    if not (plan.link_level or plan.load_mbps):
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
    return score_methods(dataset, ["rzf", "scheduled", *plan.agents], plan, workers)
