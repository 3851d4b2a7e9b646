"""The `ddcbf-train` command. Commands import what they need, so that --help stays quick."""

import shlex
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ddcbf_agent.support import command
from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.files import require_file
from ddcbf_agent.support.outputs import claimed, locked
from ddcbf_agent.support.toml_file import number_in
from ddcbf_simulator import options
from ddcbf_trainer.ddpg.settings import settings_for
from ddcbf_trainer.runs.run import Run, Settings, rank, world_size

if TYPE_CHECKING:
    from ddcbf_simulator.radio.conditions import Conditions

app = command.new_app("Fit actors, and export them as ONNX.", "ddcbf-train fit uma.h5")

_WORTH_HAVING = 1.002

Out = Annotated[Path, Option(help="The actor file to write.")]
Device = Annotated[str, Option(help="A torch device, such as cpu or cuda.")]
Resume = Annotated[bool, Option("--resume", help="Go on from the checkpoint beside --out.")]
Bfloat16 = Annotated[
    bool, Option("--bfloat16", help="DDPG: hidden layers in bfloat16; faster on recent CPUs.")
]


@command.subcommand(app, "fit", "ddcbf-train fit testbed.h5 --out actor.onnx")
@options.with_conditions
def fit(
    datasets: Annotated[list[Path], Argument(help="One or more datasets.")],
    *,
    out: Out = Path("actor.onnx"),
    method: Annotated[str, Option(help="graph, or ddpg as in the paper.")] = "graph",
    steps: Annotated[
        int | None, Option(min=1, help="Default: 1000 updates, or 10000 slots for ddpg.")
    ] = None,
    seed: options.Seed = 0,
    learning_rate: Annotated[
        float | None, Option(help="Default: 0.0005, or 0.002 from nothing, or the recipe's.")
    ] = None,
    init: Annotated[
        str | None,
        Option(help="The actor to start from: a file, or none. Default: the shipped one."),
    ] = None,
    vary: Annotated[
        bool, Option("--vary", help="Train across random sizes, powers and conditions.")
    ] = False,
    device: Device = "cpu",
    resume: Resume = False,
    force: command.Force = False,
    recipe: Annotated[
        str | None,
        Option(help="DDPG: paper (default); or tuned or exact, which learn far more."),
    ] = None,
    state: Annotated[
        str | None, Option(help="DDPG: full (default), local, local-in or local-out.")
    ] = None,
    strategy: Annotated[
        str | None, Option(help="DDPG: separate (default), shared or single.")
    ] = None,
    interferers: Annotated[int | None, Option(help="DDPG: the paper's U. Default: 4.")] = None,
    codebook: Annotated[int | None, Option(help="DDPG: the paper's C. Default: 128.")] = None,
    kept: Annotated[int | None, Option(help="DDPG: the paper's N_c. Default: 3.")] = None,
    power_only: Annotated[
        bool, Option("--power-only", help="DDPG: max-SLNR directions (MSLNR-DDPG).")
    ] = False,
    bfloat16: Bfloat16 = False,
    conditions: "Conditions",
) -> None:
    """Fit an actor, report it on held-out data, and write it as one ONNX file."""
    require(method in ("graph", "ddpg"), f"unknown method {method!r}; use graph or ddpg")
    for path in datasets:
        require_file(path, "dataset")
    if learning_rate is not None:
        number_in(learning_rate, "--learning-rate", 1e-12, 1)
    design = command.given(
        state=state, strategy=strategy, interferers=interferers, codebook=codebook
    )
    design |= command.given(kept=kept, power_only=power_only or None)
    ideal = conditions == type(conditions)()
    if method == "graph":
        require(
            not (design or bfloat16 or recipe),
            "the options marked DDPG need --method ddpg",
        )
        require(ideal or not vary, "--vary draws its own conditions; leave out one or the other")
    elif init or vary or not ideal:
        raise UserError("--init, --vary and the radio conditions need --method graph")
    chosen = command.given(steps=steps, seed=seed)
    changes = command.given(actor_learning_rate=learning_rate, bfloat16=bfloat16)
    ddpg = settings_for((recipe or "paper").strip().lower(), **chosen, **changes)
    run = Run(datasets, out, device, resume, force)
    with run.claimed(init):
        from ddcbf_trainer.runs.checks import check_fit

        check_fit(run, init, ddpg.design | design if method == "ddpg" else None)
        from ddcbf_trainer import fitting

        if method == "ddpg":
            result = fitting.fit_ddpg(run, ddpg, **design)
        else:
            init = init or fitting.usual_start(run)
            learning_rate = learning_rate or Settings.learning_rate / (1 if init == "none" else 4)
            chosen |= {"learning_rate": learning_rate, "vary": vary, "conditions": conditions}
            result = fitting.fit_graph(run, Settings(**chosen), init)
    _print_result(out, result)


@command.subcommand(app, "export", "ddcbf-train export actor.checkpoint.npz --out early.onnx")
def export(
    checkpoint: Annotated[Path, Argument(help="A checkpoint that fit wrote.")],
    out: Out = Path("actor.onnx"),
    force: command.Force = False,
) -> None:
    """Write a checkpoint's actor as one ONNX file, even while its fit is running."""
    require_file(checkpoint, "checkpoint")
    from ddcbf_agent.actors.actor import ACTOR_FILE

    with claimed(out, ACTOR_FILE, force, inputs=[checkpoint]):
        require(
            zipfile.is_zipfile(checkpoint),
            f"{checkpoint} is not a ddcbf checkpoint, or is truncated; give the one from fit",
        )
        from ddcbf_trainer.export import export_actor
        from ddcbf_trainer.runs.checkpoint import load_checkpoint

        export_actor(load_checkpoint(checkpoint), out)
    _print_how_to_serve(out)


@command.subcommand(app, "pretrain", "ddcbf-train pretrain --out default.onnx")
def pretrain(
    out: Out = Path("default.onnx"),
    data: Annotated[Path, Option(help="Folder for the simulated data, 3 GB.")] = Path(
        "pretraining"
    ),
    steps: Annotated[int | None, Option(min=1, help="Default: as the shipped actor.")] = None,
    init: Annotated[str | None, Option(help="Go on from this actor.")] = None,
    predictor: Annotated[
        bool,
        Option(
            "--predictor", help="Train the predictor afresh, and keep the graph actor of --init."
        ),
    ] = False,
    device: Device = "cpu",
    resume: Resume = False,
    force: command.Force = False,
) -> None:
    """Rebuild a part of the shipped actor from simulated data."""
    require(world_size() == 1, "run pretrain without torchrun")
    run = Run([], out, device, resume, force)
    with run.claimed(init):
        from ddcbf_trainer.runs.checks import check_fit

        check_fit(run, init, None)
        require(not data.is_file(), f"--data {data} is a file; give a folder")
        from ddcbf_simulator.workers import Workers
        from ddcbf_trainer import fitting, recipe

        scenarios = recipe.PREDICTOR_SCENARIOS if predictor else recipe.GRAPH_SCENARIOS
        run = replace(run, datasets=recipe.record_training_data(data, scenarios, Workers()))
        with run.claimed():
            settings = recipe.PREDICTOR if predictor else recipe.GRAPH
            if init and not predictor:
                settings = replace(settings, steps=1200, learning_rate=5e-4, seed=1)
            result = fitting.fit_graph(
                run, replace(settings, **command.given(steps=steps)), init or "none", predictor
            )
    _print_result(out, result)


@command.subcommand(app, "reproduce", "ddcbf-train reproduce convergence cdf --quick")
def reproduce(
    names: Annotated[
        list[str] | None,
        Argument(
            help="Any of convergence, cdf, drops, recipes, states, interferers, strategies, "
            "antennas, users, table. Default: all."
        ),
    ] = None,
    out: Annotated[Path, Option(help="Folder for the figures and CSV files.")] = Path("results"),
    quick: Annotated[bool, Option("--quick", help="Everything small, in a few minutes.")] = False,
    full: Annotated[
        bool,
        Option(
            "--full", help="All runs at the paper's length, and more sampled slots; many hours."
        ),
    ] = False,
    bfloat16: Bfloat16 = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run the paper's experiments. The same command resumes an interrupted run."""
    from ddcbf_simulator.workers import Workers
    from ddcbf_trainer.experiments import plan

    require(not (quick and full), "choose --quick or --full")
    # Another size must not replace the figures of the usual one.
    size, out = (
        (plan.QUICK, out / "quick")
        if quick
        else (plan.FULL, out / "full")
        if full
        else (plan.Size(), out)
    )
    for name in names or []:
        plan.runs_of(name.lower(), size)
    out.mkdir(parents=True, exist_ok=True)
    with locked(out / "work"):
        from ddcbf_trainer.experiments.runner import run_experiments

        for path in run_experiments(names or [], out, size, bfloat16, Workers(workers, scheduler)):
            print(f"wrote {path}")


def _print_result(out: Path, result: dict[str, Any]) -> None:
    if rank():
        return
    if result.get("error_before_db") is not None:
        errors = "before {error_before_db:.2f}, after {error_after_db:.2f}".format(**result)
        print(f"held-out prediction error in dB: {errors}")
    elif "error_before_db" in result:
        print("the held-out drops have under 10 samples of a link, so nothing was trained")
    rates = "before {before:.2f}, after {after:.2f}".format(**result)
    rates += f", the shipped actor {result['shipped']:.2f}"
    rates += f", max-SLNR {result['mslnr']:.2f}" if "mslnr" in result else ""
    print(f"held-out sum rate in bit/s/Hz: {rates}")
    if result.get("best_step") == 0:
        print("no step did better on the held-out data, so the starting actor is kept")
    elif result["after"] < _WORTH_HAVING * result["before"]:
        print("the fit gained nothing in throughput; the starting actor would do as well")
    if _WORTH_HAVING * result["after"] < result["shipped"]:
        print("the shipped actor does better on this data, and is served with no --actor")
    _print_how_to_serve(out)


def _print_how_to_serve(out: Path) -> None:
    from ddcbf_agent import Actor

    print(f"wrote {out}")
    if (design := Actor(out).design) is None or design.strategy != "single":
        print(f"serve it with: ddcbf-agent serve --bs 0 --actor {shlex.quote(str(out))}")


def main() -> None:
    command.run(app)
