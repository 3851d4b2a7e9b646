"""Methods and conditions in a reader's words."""

from dataclasses import asdict
from typing import Any

from ddcbf_simulator.radio.conditions import Conditions

_STOCK = (
    "A stack's regularised zero-forcing at equal power, on {}. It takes users in the order of "
    "priority times rate, and leaves out those that are too like one that it has."
)
# By each method's option: its name, and what it is.
_METHODS = {
    "actor": ("agents", "ddcbf's stations."),
    "untrained": ("agents, untrained", "ddcbf's stations with no trained network."),
    "rzf": ("stock RZF", _STOCK.format("the latest CSI")),
    "rzf-predicted": ("RZF with prediction", _STOCK.format("a linear prediction from 20 samples")),
    "rzf-perfect": ("RZF on perfect CSI", _STOCK.format("the true channel, which no radio has")),
    "scheduled": (
        "scheduled RZF",
        "A good base station. It denoises its CSI with long-term covariances, knows each user's "
        "CQI, adds layers greedily while the weighted rate rises, and sends them with RZF. It "
        "does not predict.",
    ),
    "mrt": ("matched filter", "Each beam points at its user, whatever it disturbs."),
    "zf": ("zero-forcing", "Each beam has nulls at the other users that its station hears."),
    "mslnr": ("max-SLNR", "Each beam has the best ratio of signal to leakage and noise."),
    "mslnr-predicted": (
        "max-SLNR with prediction",
        "Each beam has the best ratio of signal to leakage and noise, on a linear prediction.",
    ),
    "zg": ("zero-gradient", "Each station iterates to a stationary point of its local rate."),
    "wmmse": (
        "WMMSE",
        "A central iteration on all stations' CSI. It keeps the best of three starts: max-SLNR, "
        "matched filters and zero-forcing.",
    ),
    "wmmse-warm": ("WMMSE from max-SLNR", "A central iteration on all stations' CSI."),
    "wmmse-random": ("WMMSE from random starts", "A central iteration on all stations' CSI."),
    "fp": ("closed-form FP", "Central fractional programming, from max-SLNR."),
    "direct-fp": ("direct FP", "Central fractional programming with a convex solve in each step."),
    "gradient": ("gradient ascent", "A central search on the rate itself, never below WMMSE."),
}

_DECIDERS = {
    "actor": "the trained actor",
    "pricing": "interference pricing, which is not trained",
    "max-slnr": "plain max-SLNR",
    "rzf": "plain RZF",
}

_SETTINGS = {
    "layers": "at most {} layers",
    "loading": "a loading of {} times the noise",
    "correlation": "correlations of up to {}",
    "caution": "{} times the error that it expects",
    "protection": "a weight of {} on other cells' users",
}

_CONDITIONS = {
    "csi_age": "CSI that is {} slot(s) old",
    "csi_error_db": "an estimation error {:.3g} dB over the noise",
    "csi_period": "new CSI once in {} slots",
    "antenna_budget": "at most {:.3g} times an equal share of the power on an antenna",
    "churn": "{:.0%} of the users left out of each slot",
    "random_weights": "random priorities",
    "fair": "proportional fairness",
    "heard": "{} users heard by each station",
    "message_loss": "{:.0%} of the neighbours' messages lost",
    "message_delay": "neighbours' messages {} slot(s) late",
    "sounding_delay": "soundings that come {} slot(s) late",
    "sounding_error_db": "an estimation error {:.3g} dB over the noise",
    "sounding_timing": "timing offsets of up to {:.2g} turns a subband",
    "sounding_gain_db": "gains that are good to {:.2g} dB",
    "sounding_coherent": "soundings that keep their phase",
    "sounding_loose_ports": "a phase of its own on each port",
    "sounding_no_snr": "no SNR in the reports",
    "sounding_power_control": "uplink power control",
    "sounding_reuse_db": "soundings that leak between cells at {:.3g} dB",
    "sounding_hops": "the band sounded in {} hops",
    "sounding_switching": "one port sounded at a time",
    "calibration_error_db": "a reciprocity error of {:.3g} dB",
    "own_only": "only a station's own users heard",
    "outside_db": "outside interference {:.3g} dB over the noise",
    "feedback": "feedback from link adaptation",
    "max_layers": "at most {} layers a station",
}


def is_agent(method: str) -> bool:
    """Says whether a row is of the stations under test: with an actor, or with a precoder."""
    return method == "actor" or method not in _METHODS


def name_of(method: str) -> str:
    """A user's actor or precoder has its own name."""
    return _METHODS.get(method, [method])[0]


def description_of(method: str, row: dict[str, Any], predicts: bool) -> str:
    """Returns what a method did, from its row. `predicts` is whether a trained predictor ran."""
    text = _METHODS.get(method, _METHODS["actor"])[1]
    if counts := row.get("decided_by"):
        total = sum(counts.values())
        shares = [f"{_DECIDERS.get(by, by)} ({count / total:.0%})" for by, count in counts.items()]
        text += f" Their beams were chosen by {' and '.join(shares)}."
    if predicts:
        text += " A trained network helped to predict the channels."
    if settings := row.get("settings"):
        text += f" It counts at the settings that did best, in hindsight: {_ranges(settings)}."
    return text


def _ranges(settings: list[dict[str, float]]) -> str:
    phrases = []
    for key in settings[0]:
        values = [each[key] for each in settings]
        if key == "protect":
            phrases.append(f"nulls for other cells in {sum(values):.0f} of {len(values)} cases")
        else:
            ends = dict.fromkeys(f"{end:.3g}" for end in (min(values), max(values)))
            phrases.append(_SETTINGS[key].format(" to ".join(ends)))
    return ", ".join(phrases)


def conditions_in_words(conditions: Conditions, slot_ms: float) -> str:
    ideal, phrases = asdict(Conditions()), []
    if conditions.soundings:
        phrases.append(
            f"a sounding of each user every {conditions.measuring(slot_ms).period * slot_ms:.4g} ms"
        )
    for key, value in asdict(conditions).items():
        if key in _CONDITIONS and value != ideal[key]:
            phrases.append(_CONDITIONS[key].format(value))
    return ", ".join(phrases) or "fresh, exact CSI"
