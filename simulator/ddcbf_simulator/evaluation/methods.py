"""The baselines by name, and which of them fit a dataset."""

from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.algebra import max_slnr
from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.toml_file import suggestion
from ddcbf_simulator.baselines import fractional, local, wmmse
from ddcbf_simulator.radio.conditions import Conditions

LOCAL = ["mrt", "zf", "mslnr", "mslnr-predicted", "zg"]
CENTRAL = ["wmmse", "wmmse-warm", "wmmse-random", "fp", "direct-fp", "gradient"]
RZF = ["rzf", "rzf-predicted", "rzf-perfect", "scheduled"]
AGENTS = ["untrained", "actor"]  # the first is `--actor none`
METHODS = [*LOCAL, *RZF, *CENTRAL, *AGENTS]
TRACKING = ["mslnr-predicted", "rzf-predicted", "scheduled", *AGENTS]  # they learn from earlier CSI
WITH_LAYERS = ["mslnr", "mslnr-predicted", *RZF, "wmmse", "gradient", *AGENTS]


def methods_for(
    text: str | None, usual: str, ports: int, conditions: Conditions, files: bool
) -> list[str]:
    """Those named. By default `usual`, with the rivals that a lab has today on impaired CSI.

    Where the traffic is `files`, the default is the agents and those rivals alone.
    """
    if text is None and files:
        text = "rzf,scheduled,actor"
    elif text is None and conditions.exact_csi:
        text = usual if ports == 1 else usual.replace("mslnr", "rzf")
    elif text is None:
        text = f"{usual},rzf,scheduled,mslnr-predicted" if ports == 1 else ",".join([*RZF, *AGENTS])
    names = parse_methods(text)
    for name in [name for name in names if name not in WITH_LAYERS]:
        require(
            ports == 1,
            f"{name} needs users of one port, and these have {ports}; use {', '.join(WITH_LAYERS)}",
        )
        require(not conditions.max_layers, f"{name} gives every user a beam; drop --max-layers")
    return names


def parse_methods(text: str) -> list[str]:
    names = list(dict.fromkeys(text.lower().replace(",", " ").split()))
    require(names, f"--method is empty; use some of {', '.join(METHODS)}")
    for name in names:
        if name not in METHODS:
            raise UserError(f"unknown method {name!r}; {suggestion(name, METHODS)}")
    return names


@dataclass(frozen=True)
class SolverEffort:
    iterations: int | None = None  # None: each method's own default
    starts: int = 1


def solve(
    name: str,
    h: np.ndarray,
    select: np.ndarray,
    weights: np.ndarray,
    effort: SolverEffort,
    rng: np.random.Generator,
) -> np.ndarray:
    """The beams of a baseline; the `baselines` package gives the shapes."""
    limit = {"iterations": effort.iterations} if effort.iterations else {}
    if name == "zg":
        return local.zero_gradient(h, select, **limit)
    if name in LOCAL:
        return {"mrt": local.mrt, "zf": local.zero_forcing}.get(name, max_slnr)(h, select)
    if name == "wmmse-random":
        return wmmse.wmmse_random_runs(h, select, weights, effort.starts, rng, **limit)[0]
    if name == "gradient":
        from ddcbf_simulator.baselines.gradient import gradient_ascent  # loads torch

        return gradient_ascent(h, select, weights, **limit)
    central = {
        "wmmse": wmmse.wmmse,
        "wmmse-warm": wmmse.warm_wmmse,
        "fp": fractional.closed_form_fp,
        "direct-fp": fractional.direct_fp,
    }
    return central[name](h, select, weights, **limit)
