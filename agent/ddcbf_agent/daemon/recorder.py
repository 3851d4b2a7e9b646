"""Logs requests and replies to disk from a thread of its own. See docs/formats.md."""

import os
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ddcbf_agent.protocol import log_format
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.support.errors import UserError

_MAX_WAITING_BYTES = 32 << 20


class Recorder:
    """A slow disk loses records, and a full one ends the recording; neither delays a reply."""

    def __init__(
        self, folder: Path, network: Network, bs: int, limit_bytes: int, say: Callable[[str], None]
    ) -> None:
        self._say, self.active = say, True
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self.path = folder / f"bs{bs}-{stamp}-{os.getpid()}{log_format.SUFFIX}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Earlier logs count, or a daemon that keeps restarting would have no cap.
            self._room = limit_bytes - sum(
                p.stat().st_size for p in folder.glob(f"bs{bs}-*{log_format.SUFFIX}")
            )
            self._file = self.path.open("xb", buffering=0)
        except OSError as error:
            raise UserError(
                f"cannot record in {folder}: {error.strerror}; choose another"
            ) from None
        self._queue: queue.SimpleQueue[tuple[float, bytes, bytes, bool] | None] = (
            queue.SimpleQueue()
        )
        self._added_bytes = self._taken_bytes = 0  # each is changed by one thread only
        self._append(log_format.header(network, bs, time.time()))
        if not self.active:
            self.path.unlink()
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def add(self, request: bytes, reply: bytes, aside: bool = False) -> None:
        """`aside` marks a request that was served out of turn and left no trace in the agent."""
        if self.active and self._added_bytes - self._taken_bytes < _MAX_WAITING_BYTES:
            self._added_bytes += len(request) + len(reply)
            self._queue.put((time.time(), request, reply, aside))

    @property
    def warning(self) -> str:
        """A file that has been deleted takes writes in silence."""
        if self.active and not self.path.exists():
            return (
                f"{self.path} has gone, so nothing is recorded; restart the agent to record again"
            )
        return ""

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join(3)

    def _drain(self) -> None:
        while item := self._queue.get():
            _, request, reply, _ = item
            self._taken_bytes += len(request) + len(reply)
            if self.active:
                self._append(log_format.record(*item))
        with suppress(OSError):
            self._file.close()

    def _append(self, data: bytes) -> None:
        self._room -= len(data)
        try:
            if self._room < 0:
                self._stop("it has reached --record-max-mb")
            elif self._file.write(data) < len(data):
                self._stop("the disk is full")
        except OSError as error:
            self._stop(str(error.strerror))

    def _stop(self, reason: str) -> None:
        self.active = False
        self._say(f"recording stopped, serving goes on: {reason}")
