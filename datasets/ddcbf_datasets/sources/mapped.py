"""Arrays that lie in a file as they do in memory, read a part at a time."""

import mmap
import struct
import zipfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ddcbf_agent.support.system import forget_pages
from ddcbf_datasets.layout import BLOCK_BYTES
from ddcbf_datasets.sources.variable import Index, Variable, as_numbers, is_complex


def map_file(path: Path, stack: ExitStack) -> mmap.mmap:
    return mmap.mmap(stack.enter_context(path.open("rb")).fileno(), 0, access=mmap.ACCESS_READ)


def checked_start(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, mapping: mmap.mmap) -> int:
    """Where the data of an uncompressed member lies."""
    with archive.open(entry) as file:
        while file.read(BLOCK_BYTES):  # reaching the end checks the CRC
            pass
    # The data follows a 30-byte header, which ends with the sizes of two more fields.
    start = entry.header_offset + 30
    return start + sum(struct.unpack_from("<HH", mapping, start - 4))


def mapped(name: str, stored: np.ndarray, mapping: mmap.mmap) -> Variable:
    """`stored` is a view of `mapping`."""

    def copy(source: np.ndarray, target: np.ndarray) -> None:
        """Touched pages count as memory, so a part that spans the file is copied in pieces."""
        spans = [(size - 1) * stride for size, stride in zip(source.shape, source.strides)]
        if sum(spans) > BLOCK_BYTES:
            axis = int(np.argmax(spans))
            for halves in zip(np.array_split(source, 2, axis), np.array_split(target, 2, axis)):
                copy(*halves)
        else:
            target[...] = source
            forget_pages(mapping)

    def read(index: Index) -> np.ndarray:
        part = stored[index or ...]
        copy(part, values := np.empty_like(part, subok=False))
        return as_numbers(values)

    return Variable(name, stored.shape, read, lambda: is_complex(stored.dtype))
