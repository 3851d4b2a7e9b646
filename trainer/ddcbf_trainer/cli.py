"""The `ddcbf-train` command. Commands import what they need, so that --help stays quick."""

import shlex
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ddcbf_agent.support import command, user_code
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

_WORTH_HAVING = 0.002  # of a figure

Out = Annotated[Path, Option(help="The actor file to write.")]
Device = Annotated[str, Option(help="A torch device, such as cpu or cuda.")]
Resume = Annotated[bool, Option("--resume", help="Go on from the checkpoint beside --out.")]
Bfloat16 = Annotated[
    bool, Option("--bfloat16", help="DDPG: hidden layers in bfloat16; faster on recent CPUs.")
]


Model = Annotated[
    str | None,
    Option(metavar="FILE.py:CLASS", help="Your own torch module, in the place of the corrector."),
]
_FIT_GROUPS = {
    "Usual options": "out radio steps init objective model resume force",
    "Training": "seed learning_rate vary device",
    "The paper's agents": "method recipe state strategy interferers codebook kept power_only "
    "bfloat16",
}


@command.subcommand(
    app,
    "fit",
    "ddcbf-train fit testbed.h5 --out actor.onnx",
    _FIT_GROUPS | options.CONDITION_GROUPS,
)
@options.with_conditions
def fit(
    datasets: Annotated[list[Path], Argument(help="One or more datasets.")],
    *,
    out: Out = Path("actor.onnx"),
    method: Annotated[str, Option(help="graph, or ddpg as in the paper.")] = "graph",
    steps: Annotated[
        int | None,
        Option(
            min=1, help="Of each network. Default: 1000, 300 for the corrector, 10000 for ddpg."
        ),
    ] = None,
    seed: options.Seed = 0,
    learning_rate: Annotated[
        float | None, Option(help="Default: 0.0005, or 0.002 from nothing, or the recipe's.")
    ] = None,
    init: Annotated[
        str | None,
        Option(help="The actor to start from: a file, or none. Default: the shipped one."),
    ] = None,
    objective: Annotated[
        str | None,
        Option(help="sum-rate (default), fair, min-rate, or your own function as FILE.py:NAME."),
    ] = None,
    model: Model = None,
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
    elif init or vary or objective or model or not ideal:
        raise UserError(
            "--init, --vary, --objective, --model and the radio conditions need --method graph"
        )
    objective = _objective(objective or ("fair" if conditions.fair else "sum-rate"))
    chosen = command.given(steps=steps, seed=seed)
    changes = command.given(actor_learning_rate=learning_rate, bfloat16=bfloat16)
    ddpg = settings_for((recipe or "paper").strip().lower(), **chosen, **changes)
    run = Run(datasets, out, device, resume, force)
    with run.claimed(init, [user_code.file_of(each) for each in (objective, model)]):
        from ddcbf_trainer.runs.checks import check_fit

        check_fit(run, init, ddpg.design | design if method == "ddpg" else None)
        from ddcbf_trainer import fitting, preparing

        if method == "ddpg":
            result = fitting.fit_ddpg(run, ddpg, **design)
        else:
            init = init or preparing.usual_start(run)
            learning_rate = learning_rate or Settings.learning_rate / (1 if init == "none" else 4)
            chosen |= {"learning_rate": learning_rate, "vary": vary, "conditions": conditions}
            choices = fitting.Choices(init, steps, objective, model)
            result = fitting.fit_graph(run, Settings(**chosen), choices)
    _print_result(out, result, objective)


def _objective(text: str) -> str:
    names = ("sum-rate", "fair", "min-rate")
    name = text if ":" in text else text.strip().lower().replace("_", "-")
    require(
        ":" in name or name in names,
        f"--objective is {text!r}; use {', '.join(names)} or FILE.py:NAME",
    )
    return name


@command.subcommand(app, "export", "ddcbf-train export actor.checkpoint.npz --out early.onnx")
def export(
    checkpoint: Annotated[Path, Argument(help="A checkpoint that fit wrote.")],
    out: Out = Path("actor.onnx"),
    model: Model = None,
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
        from ddcbf_trainer.networks import Networks
        from ddcbf_trainer.runs.checkpoint import load_checkpoint

        export_actor(load_checkpoint(checkpoint), out, Networks(model))
    _print_how_to_serve(out)


@command.subcommand(app, "pretrain", "ddcbf-train pretrain --out default.onnx")
def pretrain(
    out: Out = Path("default.onnx"),
    data: Annotated[Path, Option(help="Folder for the simulated data, 9 GB.")] = Path(
        "pretraining"
    ),
    steps: Annotated[int | None, Option(min=1, help="Default: as the shipped actor.")] = None,
    init: Annotated[str | None, Option(help="Go on from this actor.")] = None,
    only: Annotated[
        str | None, Option(help="Train only steering, predictor or corrector, and keep the rest.")
    ] = None,
    predictor: Annotated[bool, Option("--predictor", help="Short for --only predictor.")] = False,
    device: Device = "cpu",
    resume: Resume = False,
    force: command.Force = False,
) -> None:
    """Rebuild the shipped actor from simulated data, one network after the other."""
    require(world_size() == 1, "run pretrain without torchrun")
    parts = ["steering", "predictor", "corrector"]
    require(only in (None, *parts), f"--only is {only!r}; use one of {', '.join(parts)}")
    parts = ["predictor"] if predictor else [only] if only else parts
    with Run([], out, device, resume, force or (resume and len(parts) > 1)).claimed(init):
        from ddcbf_trainer.runs.checks import check_fit

        check_fit(Run([], out, device), init, None)
        require(not data.is_file(), f"--data {data} is a file; give a folder")
        from ddcbf_simulator.workers import Workers
        from ddcbf_trainer import fitting, recipe

        for part in parts:
            paths = recipe.record_training_data(data, recipe.SCENARIOS[part], Workers())
            # All but the last network go to actors beside the data, from which the next starts.
            run = Run(
                paths, out if part == parts[-1] else data / f"{part}.onnx", device, resume, force
            )
            if not (resume and run.out != out and run.out.exists()):
                with run.claimed(init):
                    choices = fitting.Choices(init or "none", steps, only=part)
                    result = fitting.fit_graph(run, recipe.SETTINGS[part], choices)
            init = str(run.out)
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


def _print_result(out: Path, result: dict[str, Any], objective: str = "sum-rate") -> None:
    if rank():
        return
    if result.get("error_before_db") is not None:
        errors = "before {error_before_db:.2f}, after {error_after_db:.2f}".format(**result)
        print(f"held-out prediction error in dB: {errors}")
    elif "error_before_db" in result:
        print("the held-out drops have under 10 samples of a link, so no predictor was trained")
    names = {"untrained": "no training", "mslnr": "max-SLNR", "shipped": "the shipped actor"}
    names |= {"before": "before", "after": "after", "wmmse": "WMMSE"}
    digits = 2 if objective == "sum-rate" else 3
    figures = (f"{name} {result[key]:.{digits}f}" for key, name in names.items() if key in result)
    what = (
        "sum rate in bit/s/Hz"
        if objective == "sum-rate"
        else f"objective, {objective.rpartition(':')[2]}"
    )
    print(f"held-out {what}: {', '.join(figures)}")
    margin = _WORTH_HAVING * abs(result["after"])
    if result["after"] == result["before"]:
        print("no step did better on the held-out data, so the starting actor is kept")
    elif result["after"] < result["before"] + margin:
        print("the fit gained nothing that shows; the starting actor would do as well")
    if result["after"] + margin < result["shipped"]:
        print("the shipped actor does better on this data, and is served with no --actor")
    _print_how_to_serve(out)


def _print_how_to_serve(out: Path) -> None:
    from ddcbf_agent import Actor

    print(f"wrote {out}")
    if (design := Actor(out).design) is None or design.strategy != "single":
        print(f"serve it with: ddcbf-agent serve --bs 0 --actor {shlex.quote(str(out))}")


def main() -> None:
    command.run(app)
