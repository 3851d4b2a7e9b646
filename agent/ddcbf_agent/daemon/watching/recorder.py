"""Logs requests and replies to disk from a thread of its own. See docs/formats.md."""

import math
import os
import queue
import threading
import time
from contextlib import suppress
from pathlib import Path

from ddcbf_agent.protocol import log_format
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.support.errors import UserError

_MAX_WAITING_BYTES = 32 << 20
_WARN_FOR_S = 10.0


class Recorder:
    """A slow disk loses records, and a full one ends the recording; neither delays a reply."""

    def __init__(self, folder: Path, network: Network, bs: int, limit_bytes: int) -> None:
        self._stopped_by, self._lost_at_s, self.lost = "", -math.inf, 0
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self.path = folder / f"bs{bs}-{stamp}-{os.getpid()}{log_format.SUFFIX}"
        try:
            # A log holds users' ids and channels, so it is its owner's alone.
            folder.mkdir(0o700, parents=True, exist_ok=True)
            # Earlier logs count, or a daemon that keeps restarting would have no cap.
            self._room = limit_bytes - sum(
                p.stat().st_size for p in folder.glob(f"bs{bs}-*{log_format.SUFFIX}")
            )
            self.path.touch(0o600, exist_ok=False)
            self._file = self.path.open("wb", buffering=0)
        except OSError as error:
            raise UserError(
                f"cannot record in {folder}: {error.strerror}; choose another"
            ) from None
        self._queue: queue.SimpleQueue[tuple[float, bytes, bytes, bool] | None] = (
            queue.SimpleQueue()
        )
        self._added_bytes = self._taken_bytes = 0  # each is changed by one thread only
        self._append(log_format.header(network, bs, time.time()))
        if self._stopped_by:
            self.path.unlink()
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def add(self, request: bytes, reply: bytes, aside: bool = False) -> None:
        """`aside` marks a request that was served out of turn and left no trace in the agent."""
        if self._stopped_by:
            return
        if self._added_bytes - self._taken_bytes >= _MAX_WAITING_BYTES:
            self._lost_at_s, self.lost = time.monotonic(), self.lost + 1
            return
        self._added_bytes += len(request) + len(reply)
        self._queue.put((time.time(), request, reply, aside))

    @property
    def active(self) -> bool:
        """A file that has been deleted takes writes in silence."""
        return not self._stopped_by and self.path.exists()

    def warnings(self) -> list[tuple[str, str]]:
        """Returns the kind and the message of each reason why records are being lost."""
        if self._stopped_by:
            text = f"recording has stopped, and serving goes on: {self._stopped_by}, and restart"
            return [("record-stopped", text)]
        if not self.active:
            text = f"{self.path} has gone, so nothing is recorded; restart to record again"
            return [("record-gone", text)]
        if time.monotonic() < self._lost_at_s + _WARN_FOR_S:
            text = f"the disk is too slow, and the log lacks {self.lost:,} messages; use another"
            return [("record-stopped", text)]
        return []

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join(3)

    def _drain(self) -> None:
        while item := self._queue.get():
            _, request, reply, _ = item
            self._taken_bytes += len(request) + len(reply)
            if not self._stopped_by:
                self._append(log_format.record(*item))
        with suppress(OSError):
            self._file.close()

    def _append(self, data: bytes) -> None:
        self._room -= len(data)
        try:
            if self._room < 0:
                self._stopped_by = "it has reached --record-max-mb; raise that or move the logs"
            elif self._file.write(data) < len(data):
                self._stopped_by = "the disk is full; make room"
        except OSError as error:
            self._stopped_by = f"{error.strerror}; make room or choose another folder"
