"""The network file: where each station listens, and whom it talks to. See docs/formats.md."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ddcbf_agent.protocol.clock import Clock
from ddcbf_agent.protocol.endpoints import check_endpoint
from ddcbf_agent.protocol.keys import check_key
from ddcbf_agent.protocol.rate_models import SHANNON, rate_model_named
from ddcbf_agent.protocol.request import Defaults
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.outputs import FileKind
from ddcbf_agent.support.toml_file import check_keys, number_in, read_toml
from ddcbf_agent.support.units import DBM_RANGE, NOISE_DBM, POWER_DBM

VERSION = 1
RADIO_PORT, PEER_PORT = 5600, 5700

_TOP_KEYS = [
    "version",
    "power_dbm",
    "noise_dbm",
    "slot_ms",
    "slot_wrap",
    "rate_model",
    "calibration_error_db",
    "fairness",
    "radio_keys",
    "bs",
]
_SITE_KEYS = ["id", "radio", "peer", "neighbours", "public_key", "secret_key_file"]


@dataclass(frozen=True)
class Site:
    id: int
    radio: str
    peer: str
    neighbours: tuple[int, ...]
    public_key: str | None = None
    secret_key_file: Path | None = None


@dataclass(frozen=True)
class Network:
    sites: dict[int, Site]
    power_dbm: float = POWER_DBM
    noise_dbm: float = NOISE_DBM
    radio_keys: tuple[str, ...] = ()
    clock: Clock = field(default_factory=Clock)
    rate_model: str = SHANNON.name
    calibration_error_db: float | None = None
    fairness: str = "none"

    def site(self, bs: int) -> Site:
        if bs not in self.sites:
            known = ", ".join(map(str, list(self.sites)[:20])) + ", ..." * (len(self.sites) > 20)
            raise UserError(
                f"the network has no station {bs}; use one of {known}, or give a --network file"
            )
        return self.sites[bs]

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords of a `Station`."""
        named: dict[str, Any] = {"power_dbm": self.power_dbm, "noise_dbm": self.noise_dbm}
        named |= asdict(self.clock) | {"rate_model": self.rate_model}
        return named | {
            "calibration_error_db": self.calibration_error_db,
            "fairness": self.fairness,
        }

    def to_toml(self) -> str:
        """Returns the text of a network file without keys."""
        text = f"version = {VERSION}\npower_dbm = {self.power_dbm}\nnoise_dbm = {self.noise_dbm}\n"
        text += "".join(f"{key} = {value}\n" for key, value in asdict(self.clock).items() if value)
        if self.rate_model != SHANNON.name:
            text += f'rate_model = "{self.rate_model}"\n'
        if self.calibration_error_db is not None:
            text += f"calibration_error_db = {self.calibration_error_db}\n"
        if self.fairness != "none":
            text += f'fairness = "{self.fairness}"\n'
        for site in self.sites.values():
            radio, peer = (json.dumps(e, ensure_ascii=False) for e in (site.radio, site.peer))
            text += f"\n[[bs]]\nid = {site.id}\nradio = {radio}\npeer = {peer}\n"
            text += f"neighbours = {list(site.neighbours)}\n"
        return text


class StationSettings(NamedTuple):
    """Holds what a network file says of every station."""

    defaults: Defaults
    clock: Clock
    calibration_error_db: float | None
    fairness: str

    @classmethod
    def checked(cls, **given: Any) -> "StationSettings":
        """Takes the keys of `Network.settings`, with a user's values. Raises `UserError`."""
        model = rate_model_named(given["rate_model"])
        return cls(
            Defaults(given["power_dbm"], given["noise_dbm"], model),
            Clock.checked(given["slot_ms"], given["slot_wrap"]),
            checked_calibration(given["calibration_error_db"]),
            checked_fairness(given["fairness"]),
        )


def loopback_sites(neighbours: dict[int, list[int]]) -> dict[int, Site]:
    """Stations on this machine's usual ports."""
    spacing = max(PEER_PORT - RADIO_PORT, len(neighbours))
    usual = max(neighbours) < spacing and min(neighbours) >= 0
    sites = {}
    for index, (bs, others) in enumerate(neighbours.items()):
        port = RADIO_PORT + (bs if usual else index)
        radio, peer = (f"tcp://127.0.0.1:{p}" for p in (port, port + spacing))
        sites[bs] = Site(bs, radio, peer, tuple(others))
    return sites


def load_network(path: Path | None) -> Network:
    """Returns the network of a file, or by default stations 0 to 6 on loopback."""
    if path is None:
        return Network(loopback_sites({bs: [n for n in range(7) if n != bs] for bs in range(7)}))
    table = read_toml(path, "network file")
    try:
        return _parse(table, path.parent)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


NETWORK_FILE = FileKind("a network file", load_network)


def _parse(table: dict[str, Any], folder: Path) -> Network:
    version = number_in(table.get("version", VERSION), "version", 1, 1e9, whole=True)
    require(version <= VERSION, f"version {version} is newer than this release; upgrade ddcbf")
    check_keys(table, _TOP_KEYS, "top level")
    entries = table.get("bs")
    if not (entries and isinstance(entries, list) and all(isinstance(e, dict) for e in entries)):
        raise UserError("no stations; add a [[bs]] table with id, radio and peer for each")
    require(len(entries) <= limits.MAX_STATIONS, f"list {limits.MAX_STATIONS} stations at most")
    for place, entry in enumerate(entries, 1):
        for key in entry.keys() & _TOP_KEYS:
            raise UserError(f"{key} is inside a [[bs]] table; move it above the first one")
        check_keys(entry, _SITE_KEYS, f"[[bs]] number {place}")
        for key in ("id", "radio", "peer"):
            require(key in entry, f"[[bs]] number {place} has no {key}; add it")
    ids = [number_in(entry["id"], "id", 0, 2**31, whole=True) for entry in entries]
    sites = [_parse_site(bs, entry, ids, folder) for bs, entry in zip(ids, entries)]
    _require_distinct(ids, "id")
    # Radio endpoints may repeat, since stations on different machines can each use loopback.
    _require_distinct([site.peer for site in sites], "peer endpoint")
    for site in sites:
        _require_distinct([site.radio, site.peer], "endpoint")
    keys = [site.public_key for site in sites if site.public_key]
    _require_distinct(keys, "public_key")
    radio_keys = table.get("radio_keys", [])
    require(isinstance(radio_keys, list), "radio_keys must be a list of public keys")
    require(
        len(keys) == len(sites) or not (keys or radio_keys),
        "keys are all or nothing; give every station a public_key from `ddcbf-agent keygen`",
    )
    return Network(
        dict(zip(ids, sites)),
        number_in(table.get("power_dbm", POWER_DBM), "power_dbm", *DBM_RANGE),
        number_in(table.get("noise_dbm", NOISE_DBM), "noise_dbm", *DBM_RANGE),
        tuple(check_key(key, "an entry of radio_keys") for key in radio_keys),
        Clock.checked(table.get("slot_ms"), table.get("slot_wrap")),
        rate_model_named(table.get("rate_model", SHANNON.name)).name,
        checked_calibration(table.get("calibration_error_db")),
        checked_fairness(table.get("fairness")),
    )


def checked_fairness(name: object) -> str:
    key = "none" if name is None else str(name).strip().lower()
    require(key in ("none", "proportional"), f'fairness is {name!r}; use "proportional" or "none"')
    return key


def checked_calibration(error_db: object) -> float | None:
    return None if error_db is None else number_in(error_db, "calibration_error_db", -100, 0)


def _parse_site(bs: int, entry: dict[str, Any], ids: list[int], folder: Path) -> Site:
    others = [other for other in ids if other != bs]
    neighbours = entry.get("neighbours", others)
    require(isinstance(neighbours, list), f"neighbours of station {bs} must be a list of ids")
    known = set(others)
    for other in neighbours:
        require(
            type(other) in (int, float) and other in known,
            f"station {bs} has neighbour {other!r}; list ids of other stations in this file",
        )
    key, secret = entry.get("public_key"), entry.get("secret_key_file")
    require(
        secret is None or (key and isinstance(secret, str)),
        f"station {bs} needs a public_key, and a path in quotes for secret_key_file",
    )
    return Site(
        id=bs,
        radio=check_endpoint(entry["radio"], f"radio of station {bs}"),
        peer=check_endpoint(entry["peer"], f"peer of station {bs}"),
        neighbours=tuple(dict.fromkeys(map(int, neighbours))),
        public_key=None if key is None else check_key(key, f"public_key of station {bs}"),
        secret_key_file=folder / secret if secret else None,
    )


def _require_distinct(values: list[Any], what: str) -> None:
    seen = set()
    for value in values:
        require(value not in seen, f"{what} {value} is used twice; make each one different")
        seen.add(value)
