"""Files that come at random, and a proportional-fair scheduler that sends them.

This is FTP model 3 of 3GPP TR 36.872: each user's files arrive as a Poisson process, and wait in
its own queue. A user's throughput is the bits that it got, over the time in which it had any
waiting. Its priority is one over its average rate, which is kept in every slot (Viswanath, Tse and
Laroia, IEEE Trans. Information Theory 48(6), 2002).
"""

import math
from dataclasses import dataclass

import numpy as np

FILE_BITS = 4e6  # 0.5 MB
_FAIRNESS_S = 0.4  # the time constant of the average rate
_LEAST_AVERAGE = 0.05  # bit/s/Hz, which bounds the priority of a user that has long been idle
_LAST_S = 0.1  # of a drop; a user whose only files come then has had no time to show its rate
_LEAST_FILES, _LEAST_S = 2, 0.5  # that each cell must expect, and last, while it is scored


def least_scored_slots(load_mbps: float, slot_ms: float) -> int:
    """Returns how many slots it takes to see files of that load."""
    needed_s = max(_LEAST_FILES * FILE_BITS / (1e6 * load_mbps), _LEAST_S) + _LAST_S
    return math.ceil(1e3 * needed_s / slot_ms - 1e-9)


def draw_files(
    cell: np.ndarray, slots: int, slot_ms: float, load_mbps: float, rng: np.random.Generator
) -> np.ndarray:
    """Returns the files [slot, user] that arrive, for users of these cells; -1 is no cell.

    With the same `rng`, a higher load has the files of a lower one and more.
    """
    import scipy.stats  # it takes a second, which a refusal should not wait for

    alike = (cell == cell[:, None]).sum(1)
    expected = 1e3 * load_mbps * slot_ms / FILE_BITS / alike * (cell >= 0)
    return np.asarray(scipy.stats.poisson.ppf(rng.random((slots, len(cell))), expected).clip(0))


@dataclass
class Perceived:
    """Sums over the scored slots of a drop. Those of different cells add up."""

    sent_bits: np.ndarray  # [user]
    waited_s: np.ndarray  # [user]
    counted: np.ndarray  # [user]: who got a file in time, which is the same for every method
    busy_slots: float = 0.0  # in which a cell had data, summed over the cells
    cell_slots: int = 0

    def __add__(self, other: "Perceived") -> "Perceived":
        return Perceived(
            self.sent_bits + other.sent_bits,
            self.waited_s + other.waited_s,
            self.counted,
            self.busy_slots + other.busy_slots,
            self.cell_slots + other.cell_slots,
        )

    @property
    def user_mbps(self) -> np.ndarray:
        """[user], with NaN for those that are not counted."""
        waited_s = np.where(self.counted & (self.waited_s > 0), self.waited_s, np.nan)
        return np.asarray(self.sent_bits / waited_s / 1e6)


class Queues:
    """`files` [slot, user] arrive from the first slot on, and slots from `skip` on are scored."""

    def __init__(self, files: np.ndarray, skip: int, slot_ms: float, bandwidth_mhz: float) -> None:
        self._files, self._skip, self._slot_s = files, skip, slot_ms / 1e3
        self.bits_a_rate = 1e3 * bandwidth_mhz * slot_ms  # in a slot, at 1 bit/s/Hz
        self._backlog_bits, self._average = np.zeros((2, files.shape[1]))
        self._arrived = 0  # slots whose files are in the queues
        counted = files[skip : len(files) - round(_LAST_S / self._slot_s)].sum(0) > 0
        self.perceived = Perceived(0 * self._average, 0 * self._average, counted)

    def waiting(self, slot: int) -> np.ndarray:
        """Takes the files of a new slot in, and returns who [user] has data."""
        self._backlog_bits += FILE_BITS * self._files[self._arrived : slot + 1].sum(0)
        self._arrived = slot + 1
        return self._backlog_bits > 0

    @property
    def priorities(self) -> np.ndarray:
        return 1 / self._average.clip(_LEAST_AVERAGE)

    def send(self, room_bits: np.ndarray, serves: np.ndarray) -> np.ndarray:
        """Returns the bits [user] that leave, where `serves` [bs, user] was offered that room."""
        sent_bits = np.minimum(room_bits, self._backlog_bits)
        if self._arrived > self._skip:
            # A file that ends within the slot has waited for only that share of it.
            waited = serves * (self._backlog_bits / room_bits.clip(1e-9)).clip(0, 1)
            self.perceived.sent_bits += sent_bits
            self.perceived.waited_s += waited.sum(0) * self._slot_s
            self.perceived.busy_slots += float(waited.max(1).sum())
            self.perceived.cell_slots += len(serves)
        self._backlog_bits -= sent_bits
        step = min(1, self._slot_s / _FAIRNESS_S)
        self._average += step * (sent_bits / self.bits_a_rate - self._average)
        return sent_bits
