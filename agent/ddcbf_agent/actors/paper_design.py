"""The state and action of the paper's DDPG agents. docs/paper.md lists the scalings chosen here.

N stations serve K users each, numbered cell by cell. Powers are relative to the noise.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.algebra import Tensor, like, power, with_power
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.toml_file import number_in

STATES = ("full", "local", "local-in", "local-out")
STRATEGIES = ("separate", "shared", "single")

_RATE_UNIT = 10.0


def level(x: np.ndarray) -> np.ndarray:
    """Returns a power as a network input: 0 for none, 1 at 40 dB."""
    return np.log10(1 + x) / 4


@dataclass(frozen=True)
class Past:
    """What the last slot did. A station that was not heard from has zeros."""

    compressed: np.ndarray  # [N, K, 3 N_c]
    beam_power: np.ndarray  # [N, K]
    signal: np.ndarray  # [N K]
    leakage: np.ndarray  # [N, N K]: the paper's beta_{m,n,k}

    @property
    def rest(self) -> np.ndarray:
        """[N K]: interference plus noise."""
        return 1 + self.leakage.sum(0)

    @property
    def rates(self) -> np.ndarray:
        return np.log2(1 + self.signal / self.rest)


@dataclass(frozen=True)
class Design:
    stations: int
    users: int
    antennas: int
    interferers: int = 4  # the paper's U
    codebook: int = 128  # C
    kept: int = 3  # N_c
    state: str = "full"
    power_only: bool = False
    strategy: str = "separate"
    # The paper's state is a list, ordered by strength. With this it is a table [feature, N K] of
    # what that list says about each user, and its first feature marks the station's own.
    by_user: bool = False
    decades: float = 1.0  # leakage and noise weights reach this far either side of max-SLNR's

    def __post_init__(self) -> None:
        number_in(self.interferers, "--interferers", 0, 64, whole=True)
        number_in(self.codebook, "--codebook", 1, 4096, whole=True)
        number_in(self.kept, "--kept", 1, min(64, self.codebook), whole=True)
        require(self.state in STATES, f"--state is {self.state!r}; use one of {', '.join(STATES)}")
        require(
            self.strategy in STRATEGIES,
            f"--strategy is {self.strategy!r}; use one of {', '.join(STRATEGIES)}",
        )

    @property
    def copies(self) -> int:
        """How many sets of weights the network has."""
        return self.stations if self.strategy == "separate" else 1

    @property
    def joined(self) -> int:
        """How many stations' states and actions one actor takes together."""
        return self.stations if self.strategy == "single" else 1

    @property
    def _local_size(self) -> int:
        return self.users * (self.users + 3 * self.kept + 4)

    @property
    def _hears(self) -> tuple[bool, bool]:
        """Whether the state tells of interferers, and of interfered users."""
        return self.state in ("full", "local-in"), self.state in ("full", "local-out")

    @property
    def state_size(self) -> int:
        (inward, outward), pairs = self._hears, self.users * self.interferers
        if self.by_user:
            return self.stations * self.users * (8 + 3 * inward + 5 * outward)
        each = (3 * self.kept + 1) * self.users + 2
        return self._local_size + pairs * (each * inward + 4 * outward)

    @property
    def action_size(self) -> int:
        return self.users + 1 + (0 if self.power_only else self.stations * self.users + 1)

    @property
    def overhead(self) -> int:
        """The paper's count of real values that a station gets from others in a slot."""
        return (
            3 * self.kept + 1
        ) * self.interferers * self.users**2 + 6 * self.interferers * self.users

    def nothing(self) -> Past:
        n, k = self.stations, self.users
        return Past(
            np.zeros((n, k, 3 * self.kept)), np.zeros((n, k)), np.zeros(n * k), np.zeros((n, n * k))
        )

    def compress(self, own: np.ndarray) -> np.ndarray:
        """Returns [..., K, 3 N_c] from rows h^H [..., K, M]: index, level and phase of the top
        entries.
        """
        d = own.conj() @ _conjugate_codebook(self.antennas, self.codebook)
        top = np.argsort(-power(d), kind="stable")[..., : self.kept]
        d = np.take_along_axis(d, top, -1)
        parts = [(top + 1) / self.codebook, level(power(d)), np.angle(d) / np.pi]
        return np.stack(parts, -1).reshape(*own.shape[:-1], -1)

    def present_state(self, stations: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Returns, as [n, ...], the start of the state of the n `stations`, from own channels [n,
        K, M].
        """
        unit = with_power(own, np.ones(own.shape[:-1]))
        overlap, compressed = power(unit @ unit.conj().mT), self.compress(own)
        if not self.by_user:
            return _joined([overlap, compressed]) / self._local_size**0.5
        others, ones = overlap * (1 - np.eye(self.users)), np.ones(own.shape[:-1])
        features = [ones, others.max(-1), others.mean(-1), compressed[..., 1::3].mean(-1)]
        return self._table(self._own(stations), features)

    def past_state(self, stations: np.ndarray, past: Past) -> np.ndarray:
        """Returns, as [n, ...], the remainder of their state."""
        own, (inward, outward) = self._own(stations), self._hears
        rates, rest = past.rates / _RATE_UNIT, past.rest
        local = [past.beam_power[stations], rates[own], level(past.signal[own]), level(rest[own])]
        parts = [
            self._table(own, local) if self.by_user else _joined(local) / self._local_size**0.5
        ]
        if inward:
            parts.append(self._about_interferers(stations, past))
        if outward:
            who, beta = self.interfered(stations, past)
            features, real = [rates[who], level(beta), beta / rest[who]], beta > 0
            if self.by_user:
                features = [real * each for each in (1.0, *features, level(rest[who]))]
                parts.append(self._table(who, features))
            else:
                columns = np.stack([(who + 1) / len(rest), *features], -1)
                parts.append(_part(columns * real[..., None]))
        return _joined(parts)

    def _own(self, stations: np.ndarray) -> np.ndarray:
        return stations[:, None] * self.users + np.arange(self.users)

    def _table(self, who: np.ndarray, features: list[np.ndarray]) -> np.ndarray:
        """Returns [n, feature N K], from features [n, item] of the users `who` [n, item]."""
        return _joined([np.stack(features, 1) @ np.eye(self.stations * self.users)[who]])

    def _about_interferers(self, stations: np.ndarray, past: Past) -> np.ndarray:
        own, foreign = self._own(stations), np.arange(self.stations) != stations[:, None, None]
        who, beta = _strongest(past.leakage.T[own] * foreign, self.interferers)
        if self.by_user:
            # An own user's interference from other cells, and each interferer's beams.
            heard = (np.eye(self.stations)[who] * (beta > 0)[..., None]).any((1, 2))
            beams = np.stack([past.beam_power, past.compressed[..., 1::3].mean(-1)])
            about = beams * heard[:, None, :, None]
            return _joined([self._table(own, [level(beta.sum(-1))]), about])
        numbers = np.arange(1, self.stations + 1) / self.stations
        about = _joined([numbers, past.compressed, past.beam_power])
        items = np.concatenate([about[who], level(beta)[..., None]], -1)
        return _part(items * (beta > 0)[..., None])

    def interfered(self, stations: np.ndarray, past: Past) -> tuple[np.ndarray, np.ndarray]:
        """Returns the K U users of other cells that each station disturbs most, and by how much."""
        foreign = np.arange(self.stations * self.users) // self.users != stations[:, None]
        return _strongest(past.leakage[stations] * foreign, self.users * self.interferers)

    def max_slnr_action(self) -> np.ndarray:
        """Returns the actions [N, action]."""
        action = np.full((self.stations, self.action_size), 0.5)
        action[:, self.users] = 1
        return action

    def decode(self, action: Tensor) -> tuple[Tensor, Tensor]:
        """Returns leakage weights [n, N K] and beam powers [n, K] from actions [n, ...] in 0 to 1.

        An action is (q_1..q_K, q_total, alpha_1..alpha_NK, mu). One half is close to max-SLNR.
        """
        k, weight = self.users, like(np.ones((len(action), self.stations * self.users)), action)
        action = action.clip(0, 1) * weight[:, :1]  # in double precision
        split = action[:, :k] + 1e-3
        total = 1 - 0.999 * (1 - action[:, k : k + 1]) ** 4
        if not self.power_only:
            weight = 10 ** (2 * self.decades * (action[:, k + 1 : -1] - action[:, -1:]))
        return weight / k, total * split / split.sum(-1)[:, None]


@functools.lru_cache(maxsize=8)
def _conjugate_codebook(antennas: int, size: int) -> np.ndarray:
    turns = np.outer(np.arange(antennas), np.arange(1, size + 1)) / size
    return np.exp(-2j * np.pi * turns) / np.sqrt(antennas)


def _strongest(powers: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Places and values of the `count` largest along the last axis, padded with zeros."""
    missing = np.zeros((*powers.shape[:-1], max(0, count - powers.shape[-1])))
    padded = np.concatenate([powers, missing], -1)
    top = np.argsort(-padded, kind="stable")[..., :count]
    return np.minimum(top, powers.shape[-1] - 1), np.take_along_axis(padded, top, -1)


def _part(items: np.ndarray) -> np.ndarray:
    """Returns one part of the state, over the square root of its size.

    With inputs of order one, the paper's critic memorises its replay and the actor follows noise.
    """
    return items / max(1, items[0].size) ** 0.5


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([part.reshape(len(part), part[0].size) for part in parts], -1)
