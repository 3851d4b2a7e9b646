"""What a dataset holds, and whether that is plausible."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_datasets.dataset import Dataset, Drop
from ddcbf_datasets.importing.assumptions import faults

_SIZES = ("slots", "subbands", "stations", "users", "ports", "antennas")
_CORRELATED = 0.35


@dataclass(frozen=True)
class Statistics:
    """One value for each served user of each drop."""

    own_snr_db: np.ndarray  # per antenna, at full power; users with a zero link are left out
    own_is_strongest: np.ndarray
    correlation: np.ndarray  # of the own link, from one slot to the next
    likeness: np.ndarray  # the same whatever the phase, from 0 for chance to 1
    retimed_likeness: np.ndarray  # the same whatever the timing offset too
    pathless: np.ndarray  # for every user, served or not: whether all its links are zero


def _drop_statistics(drop: Drop, scale: float, blocks: list[slice]) -> tuple[np.ndarray, ...]:
    energy, heard_slots, served, before, after, alike, retimed, pairs = np.zeros(
        (8, drop.stations, drop.users)
    )
    lagged, previous = np.zeros(energy.shape, complex), None
    for block in blocks:
        h = drop.channels(block, ports=True).astype(complex) * scale
        h = h.reshape(*h.shape[:4], -1)
        gain = power(h).mean((1, 4))
        energy += gain.sum(0)
        heard_slots += (gain > 0).sum(0)
        served += (drop.serving(block)[:, None] == np.arange(drop.stations)[:, None]).sum(0)
        if previous is not None:
            h, gain = np.concatenate([previous[0], h]), np.concatenate([previous[1], gain])
        both = (gain[:-1] > 0) & (gain[1:] > 0)
        by_subband = np.vecdot(h[:-1], h[1:]) / (h.shape[-1] * drop.subbands)
        inner, norms = by_subband.sum(1), gain[:-1] * gain[1:] + ~both
        retimed += (power(np.fft.fft(by_subband, 2 * drop.subbands, 1)).max(1) / norms).sum(0)
        lagged += inner.sum(0)
        alike += (power(inner) / norms).sum(0)
        pairs += both.sum(0)
        before += (gain[:-1] * both).sum(0)
        after += (gain[1:] * both).sum(0)
        previous = h[-1:], gain[-1:]
    gain = energy / np.maximum(heard_slots, 1)
    own = (served.argmax(0), np.arange(drop.users))
    active, scale_of_lag = served.any(0), np.sqrt(before * after)[own]
    paired, chance = active & (scale_of_lag > 0), 1 / (drop.ports * drop.antennas)

    def beyond_chance(sums: np.ndarray) -> np.ndarray:
        return (
            (sums[own][paired] / pairs[own][paired] - chance).clip(0) / max(1 - chance, 0.1)
        ) ** 0.5

    return (
        10 * np.log10(gain[own][active & (gain[own] > 0)]),
        (gain[own] == gain.max(0))[active],
        abs(lagged[own])[paired] / scale_of_lag[paired],
        beyond_chance(alike),
        beyond_chance(retimed),
        ~gain.any(0),
    )


def measure(dataset: Dataset) -> Statistics:
    drops = (_drop_statistics(drop, dataset.scale, drop.blocks()) for drop in dataset)
    return Statistics(*map(np.concatenate, zip(*drops)))


def timing_jumps(likeness: float, retimed_likeness: float) -> bool:
    return retimed_likeness > 0.6 and likeness < 0.75 * retimed_likeness


def phase_jumps(correlation: float, likeness: float) -> bool:
    return likeness > 0.6 and correlation < 0.6 * likeness


def jumps_of(drop: Drop) -> tuple[bool, bool]:
    """Returns whether a drop's phases jump from slot to slot, and whether its timing does."""
    found = Statistics(*_drop_statistics(drop, 1.0, drop.blocks()[:2]))
    if not found.likeness.size:
        return False, False
    likeness = float(np.median(found.likeness))
    timing = timing_jumps(likeness, float(np.median(found.retimed_likeness)))
    return timing or phase_jumps(float(np.median(found.correlation)), likeness), timing


def summarise(dataset: Dataset, statistics: Statistics) -> dict[str, Any]:
    """A size is a number, or [least, most] where the drops differ."""
    sizes = np.array([[getattr(drop, name) for name in _SIZES] for drop in dataset])
    summary: dict[str, Any] = {"drops": len(dataset)}
    for name, low, high in zip(_SIZES, sizes.min(0).tolist(), sizes.max(0).tolist()):
        summary[name] = low if low == high else [low, high]
    first, snr_db = dataset[0], statistics.own_snr_db
    serving = first.serving(slice(0, 1))[0]
    summary["first_loads"] = np.bincount(serving[serving >= 0], minlength=first.stations).tolist()
    summary["own_snr_db"] = {
        f"p{p}": float(np.percentile(snr_db, p)) for p in (5, 50, 95) if snr_db.size
    }
    for name, values, centre in [
        ("own_is_strongest", statistics.own_is_strongest, np.mean),
        ("slot_correlation", statistics.correlation, np.median),
        ("slot_likeness", statistics.likeness, np.median),
        ("retimed_likeness", statistics.retimed_likeness, np.median),
        ("pathless_users", statistics.pathless, np.mean),
    ]:
        summary[name] = float(centre(values)) if values.size else None  # type: ignore[operator]
    summary |= asdict(dataset.header)
    return summary | {"warnings": [*faults(dataset), *_warnings(summary)]}


def _warnings(summary: dict[str, Any]) -> list[str]:
    warnings = []
    if share := summary["pathless_users"]:
        warnings.append(
            f"{share:.1%} of users have no path to any station: they get no rate, so networks are "
            "emptier than their size says and low percentiles are zero; draw users that have one"
        )
    correlation, likeness = summary["slot_correlation"], summary["slot_likeness"]
    if correlation is None or "error_db" in summary["source"]:  # soundings are expected to jump
        return warnings
    retimed = summary["retimed_likeness"]
    if timing_jumps(likeness, retimed):
        warnings.append(
            f"the timing offset jumps between slots (correlation {correlation:.2f}, or "
            f"{retimed:.2f} once it is undone), as with measured packets; every method that "
            "predicts allows for that"
        )
    elif phase_jumps(correlation, likeness):
        warnings.append(
            f"the phase jumps between slots (correlation {correlation:.2f}, or {likeness:.2f} "
            "whatever the phase); every method that predicts allows for that, but if the slots "
            "are independent draws, name that axis drop"
        )
    elif correlation < _CORRELATED:
        warnings.append(
            f"slots look like independent draws (correlation {correlation:.2f}): if they are, name "
            "that axis drop; else users move too fast for the slot, or --axes is out of order"
        )
    return warnings


def describe(summary: dict[str, Any]) -> str:
    def size(name: str) -> str:
        value = summary[name]
        return f"{name} " + (f"{value[0]} to {value[1]}" if isinstance(value, list) else str(value))

    snr = " / ".join(f"{value:.1f}" for value in summary["own_snr_db"].values()) or "none"
    lines = [
        ", ".join(text for text in map(size, ("drops", *_SIZES)) if text != "ports 1"),
        f"users a station in the first slot: {' '.join(map(str, summary['first_loads']))}",
        "power {power_dbm:g} dBm, noise {noise_dbm:g} dBm, slot {slot_ms:g} ms, "
        "rate model {rate_model}".format(**summary),
        *[f"assumed, since nobody stated it: {', '.join(summary['assumed'])}"]
        * bool(summary["assumed"]),
        f"own-link SNR per antenna at 5 / 50 / 95%: {snr} dB",
    ]
    if (share := summary["own_is_strongest"]) is not None:
        lines.append(f"served by the strongest station: {share:.0%} of users")
    if (correlation := summary["slot_correlation"]) is not None:
        lines.append(f"slot-to-slot correlation: {correlation:.3f}")
    return "\n".join(lines)
