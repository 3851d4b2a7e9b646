"""Command-line options that several commands share. Nothing heavy is imported here."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Context, Option

Workers = Annotated[int | None, Option(min=1, help="Local processes. Default: one a core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster instead.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="Seed of all random choices.")]
Neighbours = Annotated[int, Option(min=0, help="How many stations each one listens to.")]

# `radio`, and the fields of `Conditions`: type, default and help.
_CONDITIONS: dict[str, tuple[Any, Any, str]] = {
    "radio": (
        str | None,
        None,
        "ideal, lab or field: soundings with their faults. Or a TOML file of conditions.",
    ),
    "csi_age": (int, 0, "Slots between measuring CSI and transmitting."),
    "csi_error_db": (
        float | None,
        None,
        "Estimation error of each CSI entry, in dB over noise / power.",
    ),
    "csi_period": (int, 1, "CSI is refreshed once in this many slots."),
    "antenna_budget": (
        float | None,
        None,
        "Limit each antenna to this many times power / antennas.",
    ),
    "churn": (float, 0.0, "The share of users left out of each slot."),
    "random_weights": (bool, False, "Give users priorities from 0.1 to 1."),
    "fair": (bool, False, "Proportional fairness: a priority is 1 / recent rate."),
    "heard": (int | None, None, "Each station hears only this many users, the strongest."),
    "message_loss": (float, 0.0, "The share of neighbour messages lost."),
    "message_delay": (int, 0, "Slots by which neighbour messages are late."),
    "soundings": (bool, False, "CSI comes as a 5G stack's soundings; see the --sounding options."),
    "sounding_period": (int | None, None, "Slots in which each user has one turn. Default: 20 ms."),
    "sounding_delay": (int, 1, "Slots between a sounding and the first request that can use it."),
    "sounding_error_db": (float, 14.0, "Error of each entry, in dB over noise / power."),
    "sounding_timing": (float, 0.04, "The largest timing offset, in turns of phase a subband."),
    "sounding_gain_db": (float, 0.5, "The standard deviation of the reported gain."),
    "sounding_coherent": (bool, False, "Soundings keep their phase; otherwise each has its own."),
    "sounding_loose_ports": (
        bool,
        False,
        "Each port has its own phase, and further ones are weaker.",
    ),
    "sounding_no_snr": (bool, False, "Soundings come without an SNR."),
    "sounding_power_control": (
        bool,
        False,
        "Strong users sound with less power, and gains are biased.",
    ),
    "sounding_reuse_db": (
        float | None,
        None,
        "Cells share resources, and leak into each other by this.",
    ),
    "sounding_hops": (int, 1, "A sounding has one of this many parts of the band."),
    "sounding_switching": (bool, False, "A sounding has one port."),
    "calibration_error_db": (
        float | None,
        None,
        "The power of each antenna's fixed reciprocity error.",
    ),
    "own_only": (bool, False, "A station hears its own users only."),
    "outside_db": (
        float | None,
        None,
        "Interference from outside, over the noise; users differ by 6 dB.",
    ),
    "feedback": (bool, False, "Each served user's SINR is reported every 20 ms, to 1.5 dB."),
    "max_layers": (int | None, None, "The most layers a station. Default: its antennas."),
    "slot_ms": (float | None, None, "How long a slot of the dataset lasts. Default: as it says."),
    "rate_model": (str | None, None, "shannon or nr-256qam. Default: the dataset's."),
}


CONDITION_GROUPS = {
    "CSI in each request": "csi_age csi_error_db csi_period",
    "Soundings": " ".join(name for name in _CONDITIONS if name.startswith("sounding")),
    "The radio": "calibration_error_db outside_db feedback own_only heard antenna_budget "
    "max_layers "
    "slot_ms rate_model",
    "Scheduling and messages": "churn random_weights fair message_loss message_delay",
}


def with_conditions(function: Callable[..., None]) -> Callable[..., None]:
    """Replaces a command's `conditions` parameter by an option for each of its fields."""
    signature = inspect.signature(function)
    parameters = [p for name, p in signature.parameters.items() if name != "conditions"]
    for name, (kind, default, text) in _CONDITIONS.items():
        option = Option("--" + name.replace("_", "-"), help=text)
        annotation: Any = Annotated[kind, option]
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=default, annotation=annotation))

    parameters.append(
        inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=Context)
    )

    @functools.wraps(function)
    def command(**arguments: Any) -> None:
        from ddcbf_simulator.radio.conditions import Conditions

        given = {name: arguments.pop(name) for name in _CONDITIONS}
        # An option wins over --radio if it was typed, even with its usual value.
        source = arguments.pop("context").get_parameter_source
        typed = {name: it for name, it in given.items() if source(name).name == "COMMANDLINE"}
        conditions = Conditions.of_radio(typed.pop("radio", None), **typed)
        function(conditions=conditions, **arguments)

    command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command
