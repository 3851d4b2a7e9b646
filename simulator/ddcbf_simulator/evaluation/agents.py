"""The networks of stations that a comparison plays: each has an actor, and perhaps a precoder."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ddcbf_agent import Actor
from ddcbf_agent.precoders.own import plug_in
from ddcbf_agent.support import user_code
from ddcbf_agent.support.errors import require
from ddcbf_simulator.evaluation.methods import METHODS

_loaded = functools.lru_cache(16)(lambda spec, changed_ns: plug_in.PlugIn(spec))


@dataclass(frozen=True)
class Agent:
    """Paths are absolute, since workers on other machines have other working folders."""

    actor: Path | None = None  # None is the shipped one
    precoder: str | None = None

    def plug_in(self) -> plug_in.PlugIn | None:
        """Returns the precoder, which a process loads once."""
        path = user_code.file_of(self.precoder)
        changed_ns = path.stat().st_mtime_ns if path and path.exists() else 0
        return _loaded(self.precoder, changed_ns) if self.precoder else None

    def check(self) -> None:
        """Loads its files, so that a bad one fails before anything is played."""
        Actor(self.actor)
        self.plug_in()

    @property
    def options(self) -> list[str]:
        """Those of `ddcbf-agent serve`."""
        return [
            "--actor",
            str(self.actor or "default"),
            *["--precoder", self.precoder or ""] * bool(self.precoder),
        ]


UNTRAINED = Agent(Path("none"))


def _absolute(actor: Path) -> Path | None:
    return {"default": None, "none": actor}.get(str(actor), actor.absolute())


def agents_of(actors: Sequence[Path], precoders: Sequence[str]) -> dict[str, Agent]:
    """Returns them by their rows' names. A lone actor's is "actor", and precoders use the first."""
    paths = list(map(_absolute, actors)) or [None]
    named = [
        (path.stem if len(actors) > 1 else "actor", Agent(it))
        for path, it in zip(actors or [Path()], paths)
    ]
    for spec in precoders:
        name, path = plug_in.name_of(spec), user_code.file_of(spec)
        place = path.stem if path else spec.rpartition(":")[0]
        is_taken = name in METHODS or list(map(plug_in.name_of, precoders)).count(name) > 1
        is_model = spec.lower().endswith(".onnx")
        whole = f"{path.absolute()}{f':{name}' * (not is_model)}" if path else spec
        named.append((f"{place}:{name}" if is_taken else name, Agent(paths[0], whole)))
    names = [name for name, _ in named]
    for name in names:
        require(
            names.count(name) == 1 and (name == "actor" or name not in METHODS),
            f"two rows would be named {name}; rename a file or function, and give each only once",
        )
    return dict(named)


def files_of(agents: dict[str, Agent]) -> list[Path | None]:
    """Returns their inputs, which no output may replace."""
    return [path for it in agents.values() for path in (it.actor, user_code.file_of(it.precoder))]
