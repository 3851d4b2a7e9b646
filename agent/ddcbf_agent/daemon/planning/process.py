"""The planner's own process, which takes jobs from mailboxes and returns plans.

One byte on a socket says that a mailbox is full. So neither process ever waits for a lock, and a
planner that has stopped cannot block the responder.
"""

import gc
import select
import socket
import sys
import time
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.daemon.planning.isolated import Isolated
from ddcbf_agent.daemon.planning.mailboxes import Job, Mailboxes, Result
from ddcbf_agent.native.threads import Threads
from ddcbf_agent.planner import PLANNING_ERRORS, Planner
from ddcbf_agent.scheduling.plan import Problem
from ddcbf_agent.support import system
from ddcbf_agent.support.errors import UserError, first_line

_FIGURES_EVERY = 8  # plans


@dataclass
class Worker:
    doorbell: socket.socket  # each byte names a box with a job, or that of a job that is done
    boxes: Mailboxes
    planner: Planner
    plans: int = 0

    def do_next_job(self) -> None:
        if not (box := self.doorbell.recv(1)):
            raise ConnectionError
        job: Job = self.boxes.take(box[0])
        start_s = time.perf_counter()
        if job.networks:
            self.planner.use(*job.networks)
        self.planner.take(job.updates, job.effort)
        tracking_s = time.perf_counter() - start_s
        if job.problem:
            # A sounding that has come in the meantime is worth the time that it takes.
            if select.select([self.doorbell], [], [], 0)[0]:
                self.do_next_job()
            result = self._planned(job, job.problem, tracking_s)
        else:
            result = Result(tracking_s, core=system.current_core())
        try:
            self.boxes.put(job.reply_box, result)
        except MemoryError as error:
            self.boxes.put(job.reply_box, result._replace(plan=None, failure=str(error)))
        self.doorbell.send(box)

    def _planned(self, job: Job, problem: Problem, tracking_s: float) -> Result:
        start_s = time.perf_counter()
        plan, failure, figures = None, "", None
        try:
            plan = self.planner.plan(problem, job.effort)
        except PLANNING_ERRORS as error:
            failure = first_line(error)
        if self.plans % _FIGURES_EVERY == 0:
            figures = self.planner.tracker.figures(problem.own.ids)
        self.plans += 1
        planning_s = time.perf_counter() - start_s
        return Result(tracking_s, planning_s, plan, failure, figures, system.current_core())


def main(handle: str, threads: str, precoder: str, patience_s: str) -> None:
    system.yield_to_replies()  # first, so that its threads inherit that
    doorbell, own = (
        system.parent_socket(),
        Isolated(precoder, float(patience_s)) if precoder else None,
    )
    worker = Worker(doorbell, Mailboxes(handle), Planner(Threads(int(threads)), own))
    np.seterr(all="ignore")
    system.keep_freed_memory()
    gc.freeze()
    worker.doorbell.send(b"!")  # it is ready
    while True:
        worker.do_next_job()


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except ConnectionError:  # the agent has ended
        sys.exit(0)
    except UserError as error:
        sys.exit(f"error: {error}")
