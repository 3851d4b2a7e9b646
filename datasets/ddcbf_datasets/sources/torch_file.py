"""What `torch.save` writes. Its pickle is read as data: nothing in it is imported or run."""

import mmap
import pickletools
import zipfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_datasets.sources.containers import gathered
from ddcbf_datasets.sources.mapped import checked_start, map_file, mapped
from ddcbf_datasets.sources.variable import Variable, Variables

_MAX_PICKLE_BYTES = 16 << 20
_TYPES = {"ComplexFloat": "c8", "ComplexDouble": "c16", "Float": "f4", "Double": "f8", "Half": "f2"}
_TYPES |= {"Long": "i8", "Int": "i4", "Short": "i2", "Char": "i1", "Byte": "u1"}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}


class _Call(NamedTuple):
    """What the pickle would have called."""

    function: Any
    arguments: Any


def is_torch(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("/data.pkl") for name in archive.namelist())


def read_torch(path: Path, stack: ExitStack) -> Variables:
    archive = stack.enter_context(zipfile.ZipFile(path))
    entry = next(each for each in archive.infolist() if each.filename.endswith("/data.pkl"))
    require(
        entry.file_size <= _MAX_PICKLE_BYTES, f"{path} is mostly not tensors; save a tensor alone"
    )
    reader = _Tensors(archive, entry.filename.removesuffix("data.pkl"), map_file(path, stack))
    found = reader.within("", _described(archive.read(entry)))
    require(found, f"{path} holds no tensor; save one, or a dict or list of them, with torch.save")
    return {
        (name := key.lstrip(".") or "tensor"): replace(each, name=name)
        for key, each in found.items()
    }


def _described(data: bytes) -> Any:
    """The pickle's lists, tuples, dicts and plain values, with `_Call` in place of any object."""
    stack: list[Any] = []
    marks, memo = list[int](), dict[int, Any]()

    def taken(count: int) -> list[Any]:
        stack[len(stack) - count :], items = [], stack[len(stack) - count :]
        return items

    for code, argument, _ in pickletools.genops(data):
        name, before = code.name, code.stack_before
        marked = pickletools.markobject in before
        items = taken(len(stack) - marks.pop()) if marked else []
        if name == "MARK":
            marks.append(len(stack))
        elif name.endswith("PUT") or name == "MEMOIZE":
            memo[len(memo) if argument is None else int(argument)] = stack[-1]
        elif name.endswith("GET"):
            stack.append(memo[int(argument or 0)])
        elif name.startswith("TUPLE"):
            stack.append(tuple(items or taken(len(before) * (not marked))))
        elif name.startswith(("APPEND", "SETITEM", "ADDITEMS", "BUILD")):
            items = items if marked else taken(len(before) - 1)
            if isinstance(stack[-1], list) and name != "BUILD":
                stack[-1].extend(items)
            elif isinstance(stack[-1], dict) and name != "BUILD":
                stack[-1].update(
                    (k, v) for k, v in zip(items[::2], items[1::2]) if isinstance(k, str | int)
                )
        elif name == "STACK_GLOBAL":
            stack.append(" ".join(taken(2)))
        elif name == "REDUCE":
            call = _Call(*taken(2))
            stack.append({} if call.function == "collections OrderedDict" else call)
        elif name not in ("PROTO", "FRAME", "STOP", "BINPERSID"):
            taken(0 if marked else len(before))
            empty: dict[str, Any] = {"EMPTY_LIST": [], "EMPTY_DICT": {}, **_CONSTANTS}
            stack += [empty.get(name, argument)] * len(code.stack_after)
    return stack[-1]


class _Tensors:
    def __init__(self, archive: zipfile.ZipFile, folder: str, mapping: mmap.mmap) -> None:
        self._archive, self._folder, self._mapping = archive, folder, mapping
        self._starts: dict[str, int] = {}
        self._seen: set[int] = set()
        big = (
            f"{folder}byteorder" in archive.namelist()
            and archive.read(f"{folder}byteorder") == b"big"
        )
        self._order = ">" if big else "<"

    def within(self, name: str, value: Any) -> Variables:
        if isinstance(value, _Call):
            if value.function == "torch._utils _rebuild_parameter":
                return self.within(name, value.arguments[0])
            tensor = value.function == "torch._utils _rebuild_tensor_v2" and self._tensor(
                *value.arguments
            )
            return {name: tensor} if tensor else {}
        if not isinstance(value, dict | list | tuple) or id(value) in self._seen:
            return {}
        self._seen.add(id(value))
        if isinstance(value, dict):
            return {
                k: v
                for key, each in value.items()
                for k, v in self.within(f"{name}.{key}", each).items()
            }
        elements = [self.within(name, each) for each in value]
        if len({each[name].shape for each in elements if name in each}) > 1:  # such as (a, tau)
            return {
                f"{k}.{place}": v for place, each in enumerate(elements) for k, v in each.items()
            }
        return gathered([len(value)], elements)

    def _tensor(
        self, storage: Any, offset: int, shape: Any, strides: Any, *more: Any
    ) -> Variable | None:
        if (kind := _TYPES.get(storage[1].removeprefix("torch ").removesuffix("Storage"))) is None:
            return None
        entry = self._archive.getinfo(f"{self._folder}data/{storage[2]}")
        dtype = np.dtype(self._order + kind)
        require(
            entry.compress_type == zipfile.ZIP_STORED,
            "its tensors are compressed; save it with torch.save",
        )
        if entry.filename not in self._starts:
            self._starts[entry.filename] = checked_start(self._archive, entry, self._mapping)
        data = memoryview(self._mapping)[self._starts[entry.filename] :][: entry.file_size]
        stored = np.ndarray(
            shape, dtype, data, offset * dtype.itemsize, [step * dtype.itemsize for step in strides]
        )
        plain, flags = mapped("", stored, self._mapping), more[2] if len(more) > 2 else {}

        def read(index: Any) -> np.ndarray:
            # torch conjugates and negates lazily, and saves just a flag.
            values = plain.read(index)
            return (values.conj() if flags.get("conj") else values) * (
                -1 if flags.get("neg") else 1
            )

        return replace(plain, read=read if flags else plain.read)
