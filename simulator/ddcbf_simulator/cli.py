"""The `ddcbf-sim` command. Commands import what they need, so that --help stays quick."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ddcbf_agent.capture import options as capture_options
from ddcbf_agent.support import command
from ddcbf_agent.support.errors import note, require
from ddcbf_agent.support.files import write_whole
from ddcbf_agent.support.outputs import claimed
from ddcbf_agent.support.toml_file import number_in
from ddcbf_simulator import options

if TYPE_CHECKING:
    from ddcbf_simulator.radio.conditions import Conditions

app = command.new_app("Simulate channels, and compare beamformers.", "ddcbf-sim record uma.h5")

DatasetFile = Annotated[Path, Argument(help="A dataset from record or `ddcbf-data import`.")]
Actors = Annotated[
    list[Path] | None,
    Option(help="An actor file, none, or default for the shipped one. Repeat it to compare."),
]
Precoders = Annotated[
    list[str] | None,
    Option(metavar="SPEC", help="Your own, as FILE.py:NAME, MODULE:NAME or FILE.onnx; repeatable."),
]
SweepText = Annotated[
    str | None,
    Option(metavar="NAME=A:B:STEP", help="Vary snr-db, power-dbm, load-mbps or a radio condition."),
]
RatesFile = Annotated[Path | None, Option(metavar="FILE.csv", help="Write each user's rate.")]
PlotFile = Annotated[
    Path | None, Option(help="Draw the sweep, or the rates, as .png, .svg or .pdf.")
]
ReportFile = Annotated[Path | None, Option(metavar="FILE.html", help="Write a page with figures.")]
Skip = Annotated[
    int | None,
    Option(min=0, help="Do not score this many slots of each drop. Default: a tracker's warm-up."),
]
Every = Annotated[int, Option(min=1, help="Score one slot in this many; WMMSE is slow.")]
WithFair = Annotated[
    bool,
    Option("--with-fair", help="Also compare the agents and rivals under proportional fairness."),
]
Traffic = Annotated[
    str, Option(help="full buffers, or ftp: files of 0.5 MB and a proportional-fair scheduler.")
]
LoadMbps = Annotated[
    str | None, Option(metavar="X[,Y]", help="For --traffic ftp: the load offered to each cell.")
]
LinkLevel = Annotated[
    bool, Option("--link-level", help="Add NR's modulation, coding and link adaptation.")
]
SubbandMhz = Annotated[
    float | None, Option(help="For --link-level and --traffic. Default: as recorded.")
]


_RECORD_GROUPS = {
    "Usual options": "preset model cells users antennas ports drops slots snr_db seed force",
    "Users and sites": "speed_kmh indoor in_car site_distance_m sectors downtilt_deg "
    "dual_polarised "
    "wrap_around heard",
    "The carrier": "carrier_ghz subbands bandwidth_mhz slot_ms power_dbm noise_dbm rate_model",
    "Gains of the model rayleigh": "cross_db shadowing_db path_loss_exponent",
}
_PLAY_GROUPS = {
    "Usual options": "method actor precoder radio traffic load_mbps sweep report",
    "Outputs": "as_json plot rates force",
    "Daemons": "network key budget_ms lockstep in_turn",
    "Scoring": "skip every with_fair link_level subband_mhz iterations starts neighbours seed",
} | options.CONDITION_GROUPS


@command.subcommand(
    app, "record", "ddcbf-sim record uma.h5 --antennas 4x4 --drops 50", _RECORD_GROUPS
)
def record(
    out: Annotated[Path, Argument(help="The dataset to write.")],
    scenario: Annotated[
        Path | None, Option(help="A TOML file of these options; the command line wins.")
    ] = None,
    preset: Annotated[
        str | None, Option(help="paper (default), or nr: a 5G network of sectors. Options win.")
    ] = None,
    cells: Annotated[
        int | None, Option(help="Hexagonal sites or sectors, up to 61. Default: 7.")
    ] = None,
    users: Annotated[int | None, Option(help="Users a cell. Default: 4.")] = None,
    antennas: Annotated[str | None, Option(help="ROWSxCOLUMNS or a count. Default: 8x8.")] = None,
    drops: Annotated[int | None, Option(help="Independent networks. Default: 20.")] = None,
    slots: Annotated[int | None, Option(help="Slots a drop. Default: 50.")] = None,
    speed_kmh: Annotated[float | None, Option(help="Default: 3.")] = None,
    indoor: Annotated[float | None, Option(help="Share of users, 0 to 1. Default: 0.")] = None,
    in_car: Annotated[
        bool | None, Option(help="rma: outdoor users are in cars, which costs 9 dB. Default: yes.")
    ] = None,
    seed: Annotated[int | None, Option(help="Default: 0.")] = None,
    model: Annotated[
        str | None, Option(help="uma (default), umi or rma of TR 38.901, or rayleigh.")
    ] = None,
    site_distance_m: Annotated[
        float | None, Option(help="Default: 500, or 200 for umi and 1732 for rma.")
    ] = None,
    carrier_ghz: Annotated[float | None, Option(help="Default: 2.6.")] = None,
    slot_ms: Annotated[float | None, Option(help="Default: 20.")] = None,
    power_dbm: Annotated[float | None, Option(help="A station, a subband. Default: 38.")] = None,
    noise_dbm: Annotated[float | None, Option(help="A user, a subband. Default: -101.")] = None,
    snr_db: Annotated[
        float | None, Option(help="Sets the noise for this median own-link SNR at one antenna.")
    ] = None,
    cross_db: Annotated[
        float | None, Option(help="rayleigh: a gain on the links between cells. Default: 0.")
    ] = None,
    shadowing_db: Annotated[
        float | None, Option(help="rayleigh: the spread of the links' gains. Default: 0.")
    ] = None,
    path_loss_exponent: Annotated[
        float | None, Option(help="rayleigh: gains fall with this power of distance. Default: 0.")
    ] = None,
    subbands: Annotated[int | None, Option(help="Default: 1.")] = None,
    bandwidth_mhz: Annotated[float | None, Option(help="Of all subbands. Default: 20.")] = None,
    wrap_around: Annotated[bool | None, Option(help="Default: at 19, 37 and 61 cells.")] = None,
    heard: Annotated[
        int | None, Option(help="Store only this many users a station. Default: all.")
    ] = None,
    ports: Annotated[int | None, Option(help="Antennas a user: 1, 2 or 4. Default: 1.")] = None,
    dual_polarised: Annotated[
        bool | None, Option(help="Two slanted antennas at each place of the panel.")
    ] = None,
    sectors: Annotated[
        bool | None, Option(help="Cells are sectors, with TR 38.901's element pattern.")
    ] = None,
    downtilt_deg: Annotated[float | None, Option(help="Default: 10 for sectors, else 0.")] = None,
    rate_model: Annotated[str | None, Option(help="shannon (default) or nr-256qam.")] = None,
    actor: Annotated[
        str | None, Option(help="Store this actor's actions: a file or 'default'. Else max-SLNR's.")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    force: command.Force = False,
) -> None:
    """Record simulated channels. The same command resumes an interrupted run."""
    given = dict(locals())
    from ddcbf_agent.actors.actor import actor_path
    from ddcbf_datasets.dataset import DATASET_FILE
    from ddcbf_simulator.channels.scenario import KEYS, load_scenario

    chosen = load_scenario(scenario, preset=preset, **{key: given[key] for key in KEYS})
    with claimed(out, DATASET_FILE, force, [scenario, actor_path(actor)]):
        if actor:
            from ddcbf_agent import Actor

            Actor(actor)  # before torch is loaded, which takes seconds
        from ddcbf_simulator.recording.recorder import record
        from ddcbf_simulator.workers import Workers

        resumed = record(out, chosen, actor=actor, workers=Workers(workers, scheduler), force=force)
    print(
        f"wrote {out}: {chosen.drops} drops of {chosen.slots} slots, {chosen.cells} cells of "
        f"{chosen.users} users, {chosen.antennas}{'x2' * chosen.dual_polarised} antennas"
        + ", outdoor users in cars" * bool(chosen.in_car)
        + (f" ({resumed} drops resumed)" if resumed else "")
    )


@command.subcommand(
    app, "evaluate", "ddcbf-sim evaluate uma.h5 --every 10 --report report.html", _PLAY_GROUPS
)
@options.with_conditions
def evaluate(
    dataset: DatasetFile,
    *,
    method: Annotated[
        str | None,
        Option(
            help="Any of mrt, zf, mslnr, mslnr-predicted, zg, rzf, rzf-predicted, rzf-perfect, "
            "scheduled, wmmse, wmmse-warm, wmmse-random, fp, direct-fp, gradient, untrained, "
            "actor. Default: the agents, and the yardsticks or rivals that fit."
        ),
    ] = None,
    actor: Actors = None,
    precoder: Precoders = None,
    as_json: command.AsJson = False,
    report: ReportFile = None,
    rates: RatesFile = None,
    plot: PlotFile = None,
    sweep: SweepText = None,
    traffic: Traffic = "full",
    load_mbps: LoadMbps = None,
    skip: Skip = None,
    every: Every = 1,
    with_fair: WithFair = False,
    link_level: LinkLevel = False,
    subband_mhz: SubbandMhz = None,
    iterations: Annotated[
        int | None, Option(min=1, help="Of iterative methods. Default: each one's own.")
    ] = None,
    starts: Annotated[int, Option(min=1, help="Random starts of wmmse-random.")] = 1,
    neighbours: options.Neighbours = 12,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    force: command.Force = False,
    conditions: "Conditions",
) -> None:
    """Compare methods on a dataset, in this process and without sockets."""
    from ddcbf_simulator.comparison import Asked, compare
    from ddcbf_simulator.evaluation.agents import agents_of, files_of
    from ddcbf_simulator.evaluation.methods import SolverEffort
    from ddcbf_simulator.evaluation.plan import EvaluationPlan
    from ddcbf_simulator.reports.showing import Outputs
    from ddcbf_simulator.workers import Workers

    asked = Asked(
        dataset, method, skip, traffic, load_mbps, sweep, subband_mhz, with_fair, bool(report)
    )
    agents, outputs = agents_of(actor or [], precoder or []), Outputs(as_json, report, rates, plot)
    plan = EvaluationPlan(
        conditions, agents, SolverEffort(iterations, starts), every=every, seed=seed
    )
    plan = replace(plan, neighbours=neighbours, link_level=link_level)
    with outputs.claimed(force, [dataset, *files_of(agents)]):
        outputs.show(compare(asked, plan, "mslnr,wmmse,actor", Workers(workers, scheduler)))


@command.subcommand(app, "run", "ddcbf-sim run uma.h5 --actor actor.onnx", _PLAY_GROUPS)
@options.with_conditions
def run(
    dataset: DatasetFile,
    *,
    network: Annotated[
        Path | None, Option(help="Use the running daemons of this file. Default: start some.")
    ] = None,
    key: Annotated[Path | None, Option(help="A key file listed in radio_keys.")] = None,
    method: Annotated[
        str | None, Option(help="Baselines beside the daemons. Default: mslnr, and any rivals.")
    ] = None,
    actor: Actors = None,
    precoder: Precoders = None,
    budget_ms: Annotated[
        float, Option(help="The time for a reply, and the budget of daemons that are started.")
    ] = 2.0,
    lockstep: Annotated[
        bool, Option("--lockstep", help="Start each slot when all messages are in, not on time.")
    ] = False,
    in_turn: Annotated[
        bool,
        Option(
            "--in-turn",
            help="For a small machine: one daemon at a time, beside recorded neighbours.",
        ),
    ] = False,
    as_json: command.AsJson = False,
    report: ReportFile = None,
    rates: RatesFile = None,
    plot: PlotFile = None,
    sweep: SweepText = None,
    traffic: Traffic = "full",
    load_mbps: LoadMbps = None,
    skip: Skip = None,
    every: Every = 1,
    with_fair: WithFair = False,
    link_level: LinkLevel = False,
    subband_mhz: SubbandMhz = None,
    neighbours: options.Neighbours = 12,
    seed: options.Seed = 0,
    force: command.Force = False,
    conditions: "Conditions",
) -> None:
    """Play a dataset against real daemons, in closed loop over sockets."""
    from ddcbf_agent.protocol.network import load_network
    from ddcbf_simulator.comparison import Asked, compare
    from ddcbf_simulator.evaluation.agents import agents_of, files_of
    from ddcbf_simulator.evaluation.plan import EvaluationPlan
    from ddcbf_simulator.live.socket_run import score_daemons
    from ddcbf_simulator.reports.showing import Outputs
    from ddcbf_simulator.workers import Workers

    asked = Asked(
        dataset, method, skip, traffic, load_mbps, sweep, subband_mhz, with_fair, bool(report)
    )
    agents, outputs = agents_of(actor or [], precoder or []), Outputs(as_json, report, rates, plot)
    require(not (network and precoder), "--precoder needs daemons of this run; leave out --network")
    plan = EvaluationPlan(conditions, agents, every=every, seed=seed, neighbours=neighbours)
    plan = replace(plan, link_level=link_level)
    budget_ms = number_in(budget_ms, "--budget-ms", 1e-6, 1e9)
    require(not (lockstep and in_turn), "--in-turn runs on the clock; leave out --lockstep")
    timing = f"on the clock, where a reply counts if it comes within {budget_ms:g} ms"
    if in_turn or conditions.message_loss or conditions.message_delay:
        timing += "; one daemon at a time, beside its neighbours as a first play recorded them"
    plan = replace(
        plan, timing="the radio waits for every reply and message" if lockstep else timing
    )
    keys = [key, *(site.secret_key_file for site in load_network(network).sites.values())]

    daemons = functools.partial(
        score_daemons,
        dataset,
        network_file=network,
        key_file=key,
        budget_ms=budget_ms,
        lockstep=lockstep,
        in_turn=in_turn,
    )
    with outputs.claimed(force, [dataset, *files_of(agents), network, *keys]):
        found = compare(asked, plan, "mslnr", Workers(), daemons)
        outputs.show(replace(found, agents=None) if network else found)


@command.subcommand(app, "assess", "ddcbf-sim assess logs --report report.html")
def assess(
    source: Annotated[
        Path, Argument(help="A packet capture, a folder of agents' logs, or a dataset.")
    ],
    actor: Actors = None,
    precoder: Precoders = None,
    gain_db: capture_options.GainDb = None,
    scs_khz: capture_options.ScsKhz = None,
    cell: capture_options.Cell = 0,
    calibration_error_db: Annotated[
        float | None,
        Option(help="The reciprocity error. Default: as logged or learnt, or else -20."),
    ] = None,
    slot_ms: Annotated[
        float | None, Option(help="True channels: how long a slot lasts. Default: as they say.")
    ] = None,
    as_json: command.AsJson = False,
    report: ReportFile = None,
    workers: options.Workers = None,
    force: command.Force = False,
) -> None:
    """Would it help on your channels? Sets the agents beside two rivals, with nothing on air."""
    from ddcbf_agent.protocol.network import checked_calibration
    from ddcbf_simulator.assessment import verdict
    from ddcbf_simulator.evaluation.agents import agents_of, files_of
    from ddcbf_simulator.reports.report import Report
    from ddcbf_simulator.reports.showing import Outputs
    from ddcbf_simulator.workers import Workers

    told = verdict.Told(
        gain_db or None, scs_khz, cell, checked_calibration(calibration_error_db), slot_ms
    )
    agents, outputs = agents_of(actor or [], precoder or []), Outputs(as_json, report)
    with outputs.claimed(force, [source, *files_of(agents), *source.rglob("*")]):
        found = verdict.assess(source, told, agents, Workers(workers))
        for line in found.assumed:
            note(line)
        played = source if found.plan else None
        result = Report(found.files, found.scores, agents, played, found.plan)
        result = replace(result, assumed=found.assumed, alternatives=found.alternatives)
        outputs.show(result)


@command.subcommand(app, "network", "ddcbf-sim network uma.h5 network.toml")
def network(
    dataset: DatasetFile,
    out: Annotated[Path, Argument(help="The network file to write.")],
    neighbours: options.Neighbours = 12,
    force: command.Force = False,
) -> None:
    """Write a network file for a dataset's stations, with neighbour lists."""
    from ddcbf_agent.protocol.network import NETWORK_FILE
    from ddcbf_datasets.dataset import Dataset
    from ddcbf_datasets.importing.assumptions import require_plausible
    from ddcbf_simulator.radio.topology import network_for

    with claimed(out, NETWORK_FILE, force, inputs=[dataset]), Dataset(dataset) as opened:
        require_plausible(opened)
        chosen = network_for(opened, neighbours)
        write_whole(out, chosen.to_toml())
    print(f"wrote {out}: {len(chosen.sites)} stations on loopback")


def main() -> None:
    command.run(app)
