"""Whether what was assumed about a dataset can be true. No figure is given if it cannot."""

import numpy as np
import scipy.special

from ddcbf_agent.support.errors import require
from ddcbf_datasets.dataset import Dataset, Drop

_DROPS_LOOKED_AT = 64
# The median SNR at one antenna, in dB. No radio's error vector magnitude leaves a use for 70.
_PLAUSIBLE_SNR_DB = (-20, 70)
_POSSIBLE_SNR_DB = (-100, 100)  # where both powers were stated
_DB_PER_NEPER = 10 / np.log(10)


def _sampled_links(dataset: Dataset) -> list[tuple[np.ndarray, np.ndarray]]:
    step = -(-len(dataset) // _DROPS_LOOKED_AT)
    return [_served_links(dataset[index]) for index in range(0, len(dataset), step)]


def faults(dataset: Dataset, snr_is_set: bool = False) -> list[str]:
    """Returns what is implausible, each with its likely cause and the option of import to use."""
    links = _sampled_links(dataset)
    own = np.concatenate([own for own, _ in links])
    if not (own > 0).any():
        return ["no served user has a link to its station; check --axes and --serving"]
    found = ["" if snr_is_set else _snr_fault(dataset, float(np.median(own[own > 0])))]
    if "serving" in dataset.header.assumed:
        found.append(_serving_fault(links, dataset[0].ports * dataset[0].antennas))
    return [*filter(None, found), *dataset.header.source.get("doubts", [])]


def require_plausible(dataset: Dataset, snr_is_set: bool = False) -> None:
    """Raises `UserError` unless a figure from this dataset would mean something."""
    for fault in faults(dataset, snr_is_set):
        require(not fault, f"{dataset.path} must be imported again, since {fault}")


def require_slot_length(dataset: Dataset, why: str) -> None:
    """Raises `UserError` if nobody has said how long a slot is. `why` says what hangs on that."""
    require(
        "slot_ms" not in dataset.header.assumed,
        f"{dataset.path} does not say how long a slot lasts, and {why}; give --slot-ms",
    )


def _served_links(drop: Drop) -> tuple[np.ndarray, np.ndarray]:
    """Returns the served users' power gains: own [user], and all [bs, user], in a middle slot."""
    slot = slice(drop.slots // 2, drop.slots // 2 + 1)
    serving, h = drop.serving(slot)[0], drop.channels(slot, ports=True)[0]
    gain = (abs(h).astype(float) ** 2).mean((0, 3, 4))[:, serving >= 0]
    return gain[serving[serving >= 0], np.arange(gain.shape[1])], gain


def _snr_fault(dataset: Dataset, gain: float) -> str:
    header, gain_db = dataset.header, 10 * np.log10(gain)
    snr_db = gain_db + header.power_dbm - header.noise_dbm
    stated = {"power_dbm", "noise_dbm"}.isdisjoint(header.assumed)
    low, high = _POSSIBLE_SNR_DB if stated else _PLAUSIBLE_SNR_DB
    if low <= snr_db <= high or "imported" not in header.source:
        return ""
    if snr_db < low:
        cause = "the values may be powers and not amplitudes, or the noise too high; give"
    elif gain_db > 20:
        cause = "the values look like dB or converter counts; save linear amplitudes, or give"
    elif gain_db > -30:
        cause = "the channels look normalised; include their path loss, or give"
    else:
        cause = "give"
    return (
        f"a median SNR of {snr_db:.0f} dB is implausible: {cause} the --power-dbm and "
        "--noise-dbm that go with them"
    )


def _serving_fault(links: list[tuple[np.ndarray, np.ndarray]], entries: int) -> str:
    """Users are out of order if links differ by more than fading, and the own one is not strong.

    A link of that many Rayleigh `entries` has a Gamma-distributed gain. Where all links are alike
    but for that, as in many benchmarks, any order is as good as any other.
    """
    own_db, mean_db, fading_db = [], [], []
    for own, gain in links:
        heard = gain.any(0)
        best = gain[:, heard].max(0)
        level_db = 10 * np.log10(np.maximum(np.vstack([own, gain])[:, heard] / best, 1e-4))
        own_db += level_db[0].tolist()
        mean_db += level_db[1:].mean(0).tolist()
        # Gumbel's approximation of the largest of that many draws.
        strongest = scipy.special.gammaincinv(entries, 1 - 0.56 / len(gain))
        fading = np.log(strongest) - scipy.special.digamma(entries)
        fading_db += [_DB_PER_NEPER * fading] * len(best)
    deficit_db, spread_db = -np.mean(own_db), -np.mean(mean_db)
    chance_db = _DB_PER_NEPER * np.sqrt(scipy.special.polygamma(1, entries) / len(own_db))
    if deficit_db < max(np.mean(fading_db) + 2 + 3 * chance_db, spread_db / 2):
        return ""
    return (
        f"users are on average {deficit_db:.0f} dB weaker at their own station than at their "
        "strongest, so they may not be listed cell by cell; check --axes, or give "
        "--serving strongest, or --serving cells if they are"
    )
