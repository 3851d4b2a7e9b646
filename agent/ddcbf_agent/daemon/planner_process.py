"""The planner's own process, and the mailboxes through which it gets jobs and returns plans.

One byte on a socket says that a mailbox is full. So neither process ever waits for a lock, and a
planner that has stopped cannot block the responder.
"""

import gc
import io
import itertools
import pickle
import select
import socket
import struct
import sys
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddcbf_agent.native.threads import Threads
from ddcbf_agent.planning.plan import Plan, Problem
from ddcbf_agent.planning.planner import Effort, Planner
from ddcbf_agent.support import system
from ddcbf_agent.support.errors import first_line
from ddcbf_agent.tracking.directory import News
from ddcbf_agent.tracking.predictor import Predictor
from ddcbf_agent.tracking.tracker import Figures

_BOX_BYTES = 256 << 20
_ROOM_START = _BOX_BYTES - (16 << 20)
_FIGURES_EVERY = 8  # plans
# Each kind has two boxes, so that one can be filled while the other is in use.
JOBS, PLANS = (0, 1), (2, 3)


class Job(NamedTuple):
    predictors: list[Predictor | None]  # the last one, if any, replaces the planner's
    news: list[News]
    problem: Problem | None
    effort: Effort
    reply_box: int  # its own, unless there is a plan to keep


class Result(NamedTuple):
    tracking_s: float
    planning_s: float = 0.0
    plan: Plan | None = None
    failure: str = ""
    figures: Figures | None = None
    core: int | None = None  # that the plan was finished on


class Mailboxes:
    """Only the agent's own two processes can reach this memory, so it may hold pickles."""

    def __init__(self, handle: str | None = None) -> None:
        self.memory = system.SharedMemory(len(JOBS + PLANS) * _BOX_BYTES, handle)
        whole = memoryview(self.memory.mapping)
        starts = range(0, len(whole), _BOX_BYTES)
        self._boxes = [whole[start : start + _BOX_BYTES] for start in starts]
        # An array that is made at the start of its box's room is `put` without a copy.
        self.rooms = [np.frombuffer(box[_ROOM_START:], np.uint8) for box in self._boxes]

    def put(self, box: int, item: Job | Result) -> None:
        """A box holds its pickle's place, the arrays that it points to, and then the pickle."""
        view, room, end = self._boxes[box], self.rooms[box], 8
        whole = pickle.PickleBuffer(view.toreadonly())

        def append(data: memoryview) -> int:
            nonlocal end
            start = -(-end // 64) * 64
            if (end := start + len(data)) > _ROOM_START:
                raise MemoryError("it is too large to plan; offer fewer users")
            view[start:end] = data
            return start

        def reduced(array: np.ndarray) -> tuple[object, ...]:
            if array.base is room:
                start = _ROOM_START
            else:
                start = append(pickle.PickleBuffer(np.ascontiguousarray(array).data).raw())
            return np.ndarray, (array.shape, array.dtype.char, whole, start)

        stream = io.BytesIO()
        left_out: list[pickle.PickleBuffer] = []
        pickler = pickle.Pickler(stream, 5, buffer_callback=left_out.append)
        pickler.dispatch_table = {np.ndarray: reduced}  # type: ignore[dict-item]
        pickler.dump(item)
        struct.pack_into("q", view, 0, append(stream.getbuffer()))

    def take(self, box: int) -> Any:
        """Its arrays are valid until the next `put` in that box."""
        view = self._boxes[box].toreadonly()
        (start,) = struct.unpack_from("q", view)
        return pickle.loads(view[start:], buffers=itertools.repeat(view))


@dataclass
class Worker:
    bell: socket.socket  # each byte names a box with a job, or that of a job that is done
    boxes: Mailboxes
    planner: Planner
    plans: int = 0

    def do_next_job(self) -> None:
        if not (box := self.bell.recv(1)):
            raise ConnectionError
        job: Job = self.boxes.take(box[0])
        start_s = time.perf_counter()
        if job.predictors:
            self.planner.tracker.predictor = job.predictors[-1]
        self.planner.take(job.news, job.effort)
        result = Result(time.perf_counter() - start_s)
        if job.problem:
            # A sounding that has come in the meantime is worth the time that it takes.
            if select.select([self.bell], [], [], 0)[0]:
                self.do_next_job()
            result = self._planned(job.problem, job.effort, self.boxes.rooms[job.reply_box], result)
        try:
            self.boxes.put(job.reply_box, result)
        except MemoryError as error:
            self.boxes.put(job.reply_box, result._replace(plan=None, failure=str(error)))
        self.bell.send(box)

    def _planned(
        self, problem: Problem, effort: Effort, room: np.ndarray, result: Result
    ) -> Result:
        start_s = time.perf_counter()
        try:
            result = result._replace(plan=self.planner.plan(problem, effort, room))
        except (ArithmeticError, MemoryError, np.linalg.LinAlgError) as error:
            result = result._replace(failure=first_line(error))
        if self.plans % _FIGURES_EVERY == 0:
            result = result._replace(figures=self.planner.tracker.figures(problem.own.ids))
        self.plans += 1
        return result._replace(planning_s=time.perf_counter() - start_s, core=system.current_core())


def main(handle: str, threads: str) -> None:
    worker = Worker(system.parent_socket(), Mailboxes(handle), Planner(None, Threads(int(threads))))
    np.seterr(all="ignore")
    system.keep_freed_memory()
    gc.freeze()
    system.yield_to_replies()
    worker.bell.send(b"!")  # it is ready
    while True:
        worker.do_next_job()


if __name__ == "__main__":
    # By its full name, so that the classes in its pickles are the responder's.
    from ddcbf_agent.daemon import planner_process

    try:
        planner_process.main(*sys.argv[1:])
    except ConnectionError:  # the agent has ended
        sys.exit(0)
