"""Runs a user's own precoder in a process of its own.

Whatever that does, the responder keeps time and the planner keeps its history. Each of the two has
such a process: the planner for its plans, and the responder for requests that bring their CSI.
"""

import faulthandler
import select
import socket
import sys
from contextlib import suppress

from ddcbf_agent.daemon.planning.mailboxes import Mailboxes
from ddcbf_agent.precoders.own.plug_in import Arrays, PlugIn, Shapes
from ddcbf_agent.support import system
from ddcbf_agent.support.errors import UserError

_START_S = 120.0
_LEAST_HANG_S = 1.0  # after which a call counts as hanging, unless the budget is longer
_GIVEN, _RETURNED = 0, 1  # boxes


class Isolated:
    """It is a `Caller` whose faults are `ArithmeticError`s. A call waits for `patience_s`."""

    def __init__(self, spec: str, patience_s: float) -> None:
        self._spec, self._patience_s, self._boxes = spec, patience_s, Mailboxes()
        self._cores = system.cores()
        self._start()
        ended = self._answered(_START_S)
        found = self._boxes.take(_RETURNED) if ended else f"{spec} did not load; see above"
        if isinstance(found, str):
            self.close()
            raise UserError(found)
        self.name: str = found[0]
        self.inputs: list[str] = found[1]

    def _start(self) -> None:
        memory, hang_s = self._boxes.memory, max(_LEAST_HANG_S, self._patience_s)
        command = [sys.executable, "-P", "-m", __name__, memory.handle, self._spec, str(hang_s)]
        self._process, self._doorbell = system.start_child(command, memory.descriptors, self._cores)
        self._busy = True

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._doorbell.close()

    def _answered(self, timeout_s: float) -> bool | None:
        """Returns whether the process has finished its work, or None if it has died."""
        if not select.select([self._doorbell], [], [], timeout_s)[0]:
            return False
        with suppress(ConnectionError):
            if self._doorbell.recv(1):
                self._busy = False
                return True
        return None

    def _wait(self, timeout_s: float) -> None:
        if (answered := self._answered(timeout_s)) is None:
            self.close()
            self._start()
            raise ArithmeticError(f"the precoder {self.name} hung or died, and is loaded again")
        if not answered:
            raise ArithmeticError(f"the precoder {self.name} has not returned in time")

    def __call__(self, given: Arrays, shapes: Shapes) -> Arrays:
        if self._busy:
            self._wait(0)
        self._boxes.put(_GIVEN, (given, shapes))
        self._busy = True
        with suppress(ConnectionError):  # the wait finds out
            self._doorbell.send(b"!")
        self._wait(self._patience_s)
        if isinstance(found := self._boxes.take(_RETURNED), str):
            raise ArithmeticError(found)
        return dict(found)


def _serve(doorbell: socket.socket, boxes: Mailboxes, spec: str, hang_s: float) -> None:
    try:
        plug_in = PlugIn(spec)
    except UserError as error:
        boxes.put(_RETURNED, str(error))
        doorbell.send(b"!")
        return
    boxes.put(_RETURNED, (plug_in.name, plug_in.inputs))
    system.keep_freed_memory()
    while doorbell.send(b"!") and doorbell.recv(1):
        # This writes the line that hangs to the log, and ends the process, even from within C code.
        faulthandler.dump_traceback_later(hang_s, exit=True)
        try:
            boxes.put(_RETURNED, plug_in(*boxes.take(_GIVEN, writable=True)))
        except UserError as error:
            boxes.put(_RETURNED, str(error))
        faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    faulthandler.enable()
    system.yield_to_replies()
    with suppress(ConnectionError):  # the agent has ended
        _serve(system.parent_socket(), Mailboxes(sys.argv[1]), sys.argv[2], float(sys.argv[3]))
