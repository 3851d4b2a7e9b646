"""Which of a source's subcarriers become subbands: past guards, and on a comb's teeth."""

import itertools
import re

import numpy as np

from ddcbf_agent.support.errors import UserError, require

_GUARD_LEVEL = 30  # times the median power, where a guard's values vary


def without(dropped: str | None, count: int) -> np.ndarray:
    """The numbers that are left of `count`, for the text of --drop-subcarriers."""
    kept = np.ones(count, bool)
    text = re.sub(r"\s*[-:\u2013]\s*", "-", dropped or "")
    for item in re.findall(r"[^\s,;\[\]]+", "" if text.strip().lower() == "none" else text):
        if not (found := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", item)):
            raise UserError(f"--drop-subcarriers has {item!r}; write numbers and ranges: 0-3,32")
        first, last = int(found[1]), int(found[2] or found[1])
        require(
            first <= last < count, f"--drop-subcarriers has {item}, and they are 0 to {count - 1}"
        )
        kept[first : last + 1] = False
    require(kept.any(), "--drop-subcarriers leaves none; name only the guards")
    return np.flatnonzero(kept)


def evenly(h: np.ndarray, count: int) -> np.ndarray:
    """`count` of the F subcarriers of h [slot, subcarrier, bs, user, port, antenna].

    They are numbers floor((i + 0.5) F / count). Where a port has zeros there, as between the teeth
    of its comb, its nearest subcarrier in that part of the band stands in.
    """
    stored = h.shape[1]
    centres = (2 * np.arange(count) + 1) * stored // (2 * count)
    kept = h[:, centres]
    for band, centre in enumerate(centres):
        near = range(band * stored // count, -(-(band + 1) * stored // count))
        for other in sorted(near, key=lambda each: abs(each - centre))[1:]:
            if not (empty := ~kept[:, band].any(-1)).any():
                break
            kept[:, band][empty] = h[:, other][empty]
    return kept


def doubts(h: np.ndarray, numbers: np.ndarray, count: int) -> list[str]:
    """For some slots of h as above, whose subcarriers have these `numbers` and become `count`."""
    rows = np.nan_to_num(np.moveaxis(h, 1, 0).reshape(h.shape[1], -1), posinf=0, neginf=0)
    level, found = abs(rows).mean(1), []
    used = np.flatnonzero(level)
    if len(used) < 2:
        return []
    comb = len(used) > 2 and np.diff(used).min() > 1
    if comb and not evenly(h, count).any((0, 2, 3, 4, 5)).all():
        found.append(
            f"only {len(used)} of {len(level)} subcarriers have values, as on a comb; "
            "keep up to that many with --subbands, or all with --drop-subcarriers none"
        )
    guard = (rows == rows[:, :1]).all(1) & ((rows.shape[1] > 1) | (level == 0))
    places = np.arange(len(level)) / (len(level) - 1)
    exposed = (abs(places - 0.5) > 0.35) | (abs(places - 0.5) <= 1 / len(level))  # edges and DC
    guard |= exposed & (level > _GUARD_LEVEL**0.5 * np.median(level[used])) & (len(level) >= 32)
    guard &= (level > 0) | (not comb)
    if guard.any() and guard.mean() < 0.5:
        found.append(
            f"{guard.sum()} subcarriers look like guard or DC subcarriers, with no channel on "
            "them; leave them out with --drop-subcarriers "
            f"{_ranges(numbers, guard, numbers[-1] + 1)} or keep them with --drop-subcarriers none"
        )
    return found


def _ranges(numbers: np.ndarray, guard: np.ndarray, count: int) -> str:
    """Those that were dropped already, and the guards."""
    dropped = np.setdiff1d(range(count), numbers[~guard]).tolist()
    runs = itertools.groupby(enumerate(dropped), lambda pair: pair[1] - pair[0])
    spans = [[number for _, number in run] for _, run in runs]
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in spans)
