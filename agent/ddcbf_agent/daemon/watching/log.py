"""A log that never makes the daemon wait, and that no flood can fill."""

import os
import queue
import threading
import time
from collections import Counter
from contextlib import suppress

_QUIET_S = 5.0


class Log:
    """Writes to standard error from its own thread, one line of each kind every few seconds."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._lines: queue.Queue[str | None] = queue.Queue(256)
        self._quiet_until: dict[str, float] = {}
        self._skipped: Counter[str] = Counter()
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()

    def say(self, text: str) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(text)

    def limited(self, kind: str, text: str) -> None:
        if (now := time.monotonic()) < self._quiet_until.get(kind, 0):
            self._skipped[kind] += 1
            return
        self._quiet_until[kind] = now + _QUIET_S
        skipped = self._skipped.pop(kind, 0)
        self.say(f"{text} ({skipped} more of this kind since the last)" if skipped else text)

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(None)
        self._thread.join(1)

    def _write(self) -> None:
        while (text := self._lines.get()) is not None:
            line = f"{time.strftime('%Y-%m-%dT%H:%M:%S')} {self._name}: {' '.join(text.split())}\n"
            # Not sys.stderr: a thread blocked on its lock would abort the interpreter's exit.
            with suppress(OSError):
                os.write(2, line.encode(errors="replace"))
