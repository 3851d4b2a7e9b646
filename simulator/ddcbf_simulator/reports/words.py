"""Methods and conditions in a reader's words."""

from dataclasses import asdict

from ddcbf_simulator.radio.conditions import Conditions

# By each method's option: its name, and what it is.
METHODS = {
    "actor": (
        "agents",
        "ddcbf: each station tracks and predicts its channels, and trades prices on interference "
        "with its neighbours.",
    ),
    "untrained": ("agents, untrained", "The same with no trained network."),
    "rzf": (
        "stock RZF",
        "A stack's regularised zero-forcing on the latest CSI, at the layer count and loading "
        "that did best.",
    ),
    "rzf-predicted": ("RZF with prediction", "The same on a linear prediction from 20 samples."),
    "rzf-perfect": ("RZF on perfect CSI", "The same on the true channel, which no radio has."),
    "mrt": ("matched filter", "Each beam points at its user, whatever it disturbs."),
    "zf": ("zero-forcing", "Each beam has a null at every other user that its station hears."),
    "mslnr": ("max-SLNR", "Each beam has the best ratio of signal to leakage and noise."),
    "mslnr-predicted": ("max-SLNR with prediction", "The same on a linear prediction."),
    "zg": ("zero-gradient", "Each station iterates to a stationary point of its local rate."),
    "wmmse": ("WMMSE", "A central iteration on all stations' CSI, from max-SLNR."),
    "wmmse-random": ("WMMSE from random starts", "The same from random beams."),
    "fp": ("closed-form FP", "Central fractional programming, which equals WMMSE."),
    "direct-fp": ("direct FP", "Central fractional programming with a convex solve in each step."),
    "gradient": ("gradient ascent", "A central search on the rate itself; the best known value."),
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


def name_of(method: str) -> str:
    return METHODS[method][0]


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
