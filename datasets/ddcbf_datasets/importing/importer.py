"""Turns arrays in other programs' files into a dataset."""

import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.files import require_file
from ddcbf_agent.support.system import is_private
from ddcbf_agent.support.toml_file import number_in, suggestion
from ddcbf_datasets.hdf5 import reading
from ddcbf_datasets.importing.axes import Arranged, Axes, example_axes
from ddcbf_datasets.importing.dimensions import stated_axes
from ddcbf_datasets.importing.long_table import long_table
from ddcbf_datasets.importing.serving import declared_serving
from ddcbf_datasets.importing.stacking import STACKED, Stack
from ddcbf_datasets.importing.stated import Stated, completed
from ddcbf_datasets.layout import SETTINGS, Header
from ddcbf_datasets.sources import quadriga
from ddcbf_datasets.sources.detect import open_source
from ddcbf_datasets.sources.parts import Joining, roles_of
from ddcbf_datasets.sources.raw_file import TYPES, is_sigmf, read_raw
from ddcbf_datasets.sources.variable import Index, Variable, Variables, full_name
from ddcbf_datasets.writer import DatasetWriter, create_dataset, hear_everyone

_MAX_AMPLITUDE = 1e15  # its square, scaled to any usual noise, still fits the number formats


@dataclass(frozen=True)
class Reading:
    """How to read the sources; `ddcbf-data import --help` describes each field."""

    axes: str | None = None
    var: str | None = None
    serving: str | None = None
    conjugate: bool = False
    nan_as_unheard: bool = False
    stack: str | None = None
    size: tuple[str, ...] = ()
    raw: str | None = None
    subbands: int | None = None
    drop_subcarriers: str | None = None
    polar: bool = False
    phase_unit: str | None = None
    offset: float | None = None

    def __post_init__(self) -> None:
        for option, known in [
            ("stack", STACKED),
            ("raw", list(TYPES)),
            ("phase-unit", ["rad", "deg"]),
        ]:
            value = getattr(self, option.replace("-", "_"))
            require(
                value in (None, *known), f"--{option} is {value!r}; use one of {', '.join(known)}"
            )
        if self.offset is not None:
            number_in(self.offset, "--offset", -_MAX_AMPLITUDE, _MAX_AMPLITUDE)
        require(self.polar or not self.phase_unit, "--phase-unit needs --polar")

    def completed_by(self, stated: Stated) -> "Reading":
        """Returns it with what an export says, where no option does."""
        left = {name: said for name, said in stated.reading.items() if not getattr(self, name)}
        return replace(self, **left)

    @property
    def joining(self) -> Joining:
        return Joining(self.polar, self.phase_unit)

    @property
    def said(self) -> Axes:
        return Axes.parse(self.axes or "", self.size)


@contextmanager
def _opened(path: Path, how: Reading) -> Iterator[Variables]:
    """A refusal within names the file."""
    require_file(path, "source")
    with ExitStack() as stack, reading(path):
        try:
            if how.raw or is_sigmf(path):
                yield read_raw(path, how.raw, how.said, stack)
            elif not (how.axes or how.var) and (table := long_table(path)):
                yield {"table": table.dense()}
            else:
                yield open_source(path, stack)
        except UserError as error:
            raise UserError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def import_arrays(
    sources: Sequence[Path], out: Path, source: dict[str, Any], given: dict[str, Any], how: Reading
) -> list[str]:
    """Writes `out`, and returns warnings. `given` are the header's settings that options state."""
    warnings: list[str] = []
    # Subcarriers that come a file each are chosen once they are together.
    late: dict[str, Any] = (
        {"subbands": how.subbands, "dropped": how.drop_subcarriers}
        if how.stack == "subband"
        else {}
    )
    header = Header(source=source, assumed=SETTINGS).stating(**given)
    private = any(path.exists() and is_private(path) for path in sources)
    with create_dataset(out, header, private) as writer, ExitStack() as cleanup:
        stack = Stack(how.stack, out.parent, cleanup) if how.stack and how.stack != "drop" else None
        for path in sources:
            with _opened(path, how) as variables:
                stated = Stated.by(path, variables)
                writer.header = completed(writer.header, stated, given)
                each = how.completed_by(stated)
                if late:
                    each = replace(each, subbands=None, drop_subcarriers=None)
                array = arranged(variables, each, warnings)
                if stack:
                    stack.add(array)
                else:
                    warnings += add_drops(writer, array, variables, each, out, stated)
        if stack:
            with _opened(sources[0], how) as first:
                try:
                    warnings += add_drops(writer, stack.whole(**late), first, how, out, Stated())
                except UserError as error:
                    raise UserError(f"the stack from {sources[0]} on: {error}") from None
    return list(dict.fromkeys(warnings))


def arranged(variables: Variables, how: Reading, warnings: list[str]) -> Arranged:
    """The channels among a source's variables. It adds to `warnings`."""
    if quadriga.is_quadriga(variables) and not how.var:
        require(not how.axes, "QuaDRiGa's mat_save fixes the axes; leave out --axes")
        variable, how = quadriga.joined_links(variables), replace(how, axes=quadriga.AXES)
    else:
        variable = _choose(variables, how)
    if (how := replace(how, axes=how.axes or stated_axes(variable))).axes is None:
        raise UserError(
            f"say what the axes of {variable} are, in that order; "
            f"for example --axes {example_axes(len(variable.shape))}"
        )
    in_parts = "reim" in how.said.names
    require(not (in_parts and variable.is_complex()), f"{variable} is complex; drop reim")
    if not (in_parts or variable.is_complex()):
        warnings.append(
            f"{variable.name} is real: if it is half of the channel, use --var REAL,IMAG"
        )
    require(
        in_parts or "," in variable.name or not how.polar,
        "--polar needs two parts: --var MAGNITUDE,PHASE, or an axis named reim",
    )
    if in_parts:
        how.joining.check(variable.labels)
    return Arranged(variable, how.said, how.subbands, how.drop_subcarriers, how.joining)


def add_drops(
    writer: DatasetWriter,
    array: Arranged,
    variables: Variables,
    how: Reading,
    out: Path,
    stated: Stated,
) -> list[str]:
    """Returns warnings. `variables` are those beside the channels."""
    serving = declared_serving(how.serving, array, variables)
    sizes = (array.drops, array.slots, *array.slot_shape)
    needed, free = 8 * math.prod(sizes), shutil.disk_usage(out.parent).free
    require(
        needed < free, f"it needs {needed / 1e9:,.1f} GB and {free / 1e9:,.1f} are free; make room"
    )
    header = writer.header
    as_exported = "serving" in stated.assumed and how.serving == stated.reading["serving"]
    if (how.serving is None or as_exported) and "serving" not in header.assumed:
        header = replace(header, assumed=(*header.assumed, "serving"))
    doubts = array.doubts() if how.drop_subcarriers is None else []
    if how.offset is None and (offset := array.common_offset()):
        doubts = [
            f"its values have a common offset of {offset:.2g} on both parts, as images of channels "
            f"do; subtract it with --offset {offset:.2g}, or keep it with --offset 0"
        ]
    if doubts:
        header = replace(header, source=header.source | {"doubts": doubts})
    writer.header = header
    unheard = _copy_drops(writer, array, serving, how, stated.arrays)
    return [f"{unheard:,} NaN values made their links unheard in those slots"] * bool(unheard)


def _choose(variables: Variables, how: Reading) -> Variable:
    choice, real_parts = how.var, "reim" in how.said.names

    def listed(some: Sequence[Variable]) -> str:
        return ", ".join(map(str, some[:12])) + ", ..." * (len(some) > 12) or "no numeric arrays"

    everything = list(variables.values())
    if choice is None:
        large = [
            variable
            for variable in everything
            if math.prod(variable.shape) > 1 and not variable.repeated
        ]
        found = [v for v in large if v.is_complex() != real_parts]
        named = {
            role: it.name
            for role, it in zip(roles_of([it.name for it in large]), large)
            if it.dimensions
        }
        if not found and len(large) == 2 and named.keys() == {"real", "imaginary"}:
            return _choose(variables, replace(how, var=f"{named['real']},{named['imaginary']}"))
        require(
            found,
            f"no complex array among {listed(everything)}; name two real ones with "
            "--var REAL,IMAG, or with --var MAGNITUDE,PHASE --polar",
        )
        require(
            len(found) == 1, f"several arrays could be it: {listed(found)}; choose one with --var"
        )
        return found[0]
    names = [name.strip().lstrip("/") for name in choice.split(",")]
    names = [full_name(name, variables) for name in names]
    for name in names:
        if name not in variables:
            hint = suggestion(name, list(variables)[:200] or ["a file with arrays"])
            raise UserError(f"no variable {name!r} among {listed(everything)}; {hint}")
    first, *rest = (variables[name] for name in names)
    if not rest:
        return first
    if first.dimensions and rest[0].dimensions not in ((), first.dimensions):
        require(
            sorted(set(first.dimensions)) == sorted(rest[0].dimensions),
            f"{first.name} has the axes {','.join(first.dimensions)}, and {rest[0].name} has "
            f"{','.join(rest[0].dimensions)}; name two parts of one array",
        )
        rest[0] = rest[0].ordered(first.dimensions)
    require(
        len(rest) == 1
        and first is not rest[0]
        and first.shape == rest[0].shape
        and not (first.is_complex() or rest[0].is_complex()),
        f"--var REAL,IMAG needs two real arrays of one shape, not {listed([first, *rest])}",
    )
    how.joining.check(names)
    require(
        roles_of(names) not in (["imaginary", "real"], ["phase", "magnitude"]),
        f"--var names the real part or the magnitude first; write --var {names[1]},{names[0]}",
    )

    def read(index: Index) -> np.ndarray:
        return how.joining(first.read(index), rest[0].read(index))

    return replace(first, name=",".join(names), read=read, is_complex=lambda: True)


def _copy_drops(
    writer: DatasetWriter,
    array: Arranged,
    serving: np.ndarray | None,
    how: Reading,
    beside: Sequence[Variable],
) -> int:
    """Returns how many NaN values were taken as unheard."""
    nans, first_nan = 0, ""
    for index in range(array.drops):
        drop = writer.add_drop(array.slots, hear_everyone(array.stations, array.users))
        drop.put(**{each.name: each.whole()[index] for each in beside})
        gain = np.zeros((array.stations, array.users))
        for slots in array.blocks():
            h = array.read(index, slots) - (how.offset or 0) * (1 + 1j)
            if (huge := abs(h) > _MAX_AMPLITUDE).any():
                raise UserError(
                    f"the value at {_place(huge, index, slots)} is infinite or beyond "
                    f"{_MAX_AMPLITUDE:g}; channels must be linear amplitudes, not dB"
                )
            if (missing := np.isnan(h)).any():
                nans = nans + int(missing.sum())
                first_nan = first_nan or _place(missing, index, slots)
                h[missing.any(-1)] = 0
            gain += power(h).sum((0, 1, 4, 5))
            drop.write(slots, channels=h.conj() if how.conjugate else h)
        strongest = np.broadcast_to(
            np.where(gain.any(0), gain.argmax(0), -1), (array.slots, array.users)
        )
        for slots in array.blocks():
            drop.write(slots, serving=(strongest if serving is None else serving[index])[slots])
    require(
        how.nan_as_unheard or not nans,
        f"{nans:,} values are NaN, the first at {first_nan}; "
        "correct them, or pass --nan-as-unheard to treat their links as zero",
    )
    return nans


def _place(marked: np.ndarray, drop: int, slots: slice) -> str:
    slot, subband, bs, user, port, antenna = np.unravel_index(marked.argmax(), marked.shape)
    return (
        f"drop {drop}, slot {slots.start + slot}, subband {subband}, bs {bs}, user {user}, "
        + f"port {port}, " * (marked.shape[4] > 1)
        + f"antenna {antenna} (counting from 0)"
    )
