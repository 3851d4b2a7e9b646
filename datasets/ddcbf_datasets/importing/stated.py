"""What a source says about itself. An option wins over it, and it wins over a default."""

import json
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ddcbf_agent.support.errors import require
from ddcbf_datasets.exporter import DROP_ARRAYS, texts_of_export
from ddcbf_datasets.layout import Header
from ddcbf_datasets.sources.variable import Variable, Variables


@dataclass(frozen=True)
class Stated:
    """Any file may state `settings`, as variables of their names. An export states the rest too."""

    settings: dict[str, Any] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)  # fields of `Reading`
    source: dict[str, Any] = field(default_factory=dict)
    assumed: tuple[str, ...] = ()
    arrays: tuple[Variable, ...] = ()  # each with the drop as its first axis

    @classmethod
    def by(cls, path: Path, variables: Variables) -> "Stated":
        settings: dict[str, Any] = {
            name: variables[name].whole().real.item()
            for name in ("power_dbm", "noise_dbm", "slot_ms")
            if name in variables and math.prod(variables[name].shape) == 1
        }
        if not ({"channels", "serving"} <= variables.keys() and (texts := texts_of_export(path))):
            return cls(settings)
        settings |= {name: texts[name] for name in ["rate_model"] if name in texts}
        assumed = tuple(texts.get("assumed", "").split())
        first = int(variables["serving"].from_matlab)
        return cls(
            {name: value for name, value in settings.items() if name not in assumed},
            {"axes": texts["axes"], "var": "channels", "serving": f"serving:{first}"},
            dict(json.loads(texts.get("source", "{}"))),
            assumed,
            tuple(variables[name] for name in DROP_ARRAYS if name in variables),
        )


def completed(header: Header, stated: Stated, options: dict[str, Any]) -> Header:
    """Returns `header` with what one more source states. All sources must agree."""
    settings = {name: value for name, value in stated.settings.items() if name not in options}
    for name, value in settings.items():
        used = getattr(header, name)
        same = value == used or (
            not isinstance(value, str) and math.isclose(value, used, rel_tol=1e-6)
        )
        require(
            same or name in header.assumed,
            f"it has {name} = {value}, and an earlier source has {used}; "
            f"import each on its own, or give --{name.replace('_', '-')}",
        )
    assumed = (
        *header.assumed,
        *{"gain_db"}.intersection(stated.assumed).difference(header.assumed),
    )
    return replace(header, source=header.source | stated.source, assumed=assumed).stating(
        **settings
    )
