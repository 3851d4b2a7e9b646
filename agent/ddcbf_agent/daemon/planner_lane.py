"""The responder's end of the planner's process: it hands over jobs, and keeps the newest plan.

The planner may hold two jobs, of which one may have a problem. So it tracks the next soundings
while its plan is collected and the next problem is set, and need not rest.
"""

import math
import select
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.daemon import planner_process
from ddcbf_agent.daemon.events import Events
from ddcbf_agent.daemon.mailboxes import JOBS, PLANS, Job, Mailboxes, Result
from ddcbf_agent.daemon.pace import Pace
from ddcbf_agent.daemon.status import Counters
from ddcbf_agent.planning.plan import Plan, Problem
from ddcbf_agent.planning.planner import EFFORTS
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.responding.responder import Responder
from ddcbf_agent.support import system
from ddcbf_agent.support.errors import require
from ddcbf_agent.tracking.directory import Forget, News
from ddcbf_agent.tracking.tracker import Figures

_MOST_WAITING, _MOST_WAITING_BYTES = 1024, 8 << 20  # of news
_REPLAYED, _REPLAYED_BYTES = 64, 4 << 20  # of the latest news, with which a new planner starts
_START_S = 120.0
_WAIT_STEP_S = 1e-3  # the loop waits in whole milliseconds
_HANG_S, _HANG_S_PER_MB = 1.0, 0.5  # the first doubles with each hang, lest a large plan never end


def _size_bytes(item: News) -> int:
    return item.sent.nbytes if isinstance(item, Sounding) else 0


class PlannerLane:
    """`say` takes the kind and the text of a line for the log."""

    def __init__(
        self,
        responder: Responder,
        events: Events,
        counters: Counters,
        say: Callable[[str, str], None],
        budget_s: float,
        threads: int,
    ) -> None:
        self._responder, self._events, self._counters, self._say = responder, events, counters, say
        self._budget_s, self._threads, self._hang_s = budget_s, threads, _HANG_S
        self._cores = system.cores()
        self.pace, self.figures, self._boxes = Pace(budget_s), Figures(), Mailboxes()
        self._recent: deque[News] = deque()
        self._recent_bytes = 0
        self._replayed: list[News] = []  # that waits for a new planner
        self._plan: Plan | None = None
        self._plan_box = PLANS[0]
        self._solved: Problem | None = None  # the last one, if there has been no news since
        self._overtaken = False  # whether news has gone to the planner since the last problem
        self._failure, self._run, self._job_run = "", responder.runs, responder.runs
        self.skipped_at_s = -math.inf
        self.busy_core: int | None = None  # the planner's, while no request waits for it
        self._start()

    def _start(self) -> None:
        memory = self._boxes.memory
        command = [sys.executable, "-P", "-m", planner_process.__name__]
        command += [memory.handle, str(self._threads)]
        self.process, self._bell = system.start_child(command, memory.descriptors, self._cores)
        self._bell.setblocking(False)
        self._events.add(self._bell.fileno(), self._collect)
        self._jobs: dict[int, Job] = {}  # that it holds, by box
        self._actor: Actor | None = None
        self._starting = True
        self._due_s = time.perf_counter() + _START_S

    @property
    def _busy(self) -> bool:
        return self._starting or bool(self._jobs)

    def wait_until_ready(self) -> None:
        select.select([self._bell], [], [], _START_S)
        require(
            bool(self._rung()),
            "the planner's process did not start; see above, or install ddcbf again",
        )
        self._starting = False
        self._submit(None)  # it loads the predictor
        self._wait(math.inf)

    def close(self) -> None:
        self._events.remove(self._bell.fileno())
        self.process.kill()
        self.process.wait()
        self._bell.close()

    def _replace(self, reason: str) -> None:
        self.close()
        self._counters.add("planner_restarts")
        self._say(
            "planner", f"the planner {reason}, and is replaced; beams come from its last plan"
        )
        # What it was given last may have been the cause, so that is replayed only once.
        self._replayed += self._recent
        self._responder.news[:0] = self._recent
        self._recent.clear()
        self._recent_bytes = 0
        self._solved = None
        self._start()

    def _rung(self) -> bytes | None:
        """None if the bell is silent, and empty if the planner has died."""
        try:
            return self._bell.recv(1)
        except BlockingIOError:
            return None
        except ConnectionError:
            return b""

    def _collect(self) -> bool:
        if (box := self._rung()) is None:
            return False
        if not box:
            self._replace("has died")
            return False
        if self._starting:
            self._starting = False
            return False
        job = self._jobs.pop(box[0])
        self._set_deadline()
        result: Result = self._boxes.take(job.reply_box)
        soundings = sum(isinstance(item, Sounding) for item in job.news)
        self.pace.note_job(soundings, result.tracking_s, result.planning_s if result.plan else None)
        self._counters.add("shed_refits", soundings * (job.effort is not EFFORTS[0]))
        self.figures = result.figures or self.figures
        if job.problem:
            self.busy_core = None if self.pace.patient else result.core
        if job.problem and self._job_run == self._responder.runs:
            self._solved = None if self._overtaken else job.problem
            self._failure = result.failure
        if result.failure:
            self._counters.add("actor_failures")
            self._say("plan", f"a plan failed: {result.failure}")
        if result.plan and self._job_run == self._responder.runs:
            self._plan, self._plan_box, self._run = result.plan, job.reply_box, self._job_run
            self._counters.add("plans")
            self._responder.expect_plan(result.plan)
        return False

    def _submit(self, problem: Problem | None) -> None:
        responder = self._responder
        if self.pace.is_behind(len(responder.news)):
            self._skip_superseded()
        news, responder.news = responder.news, []
        predictors = [responder.actor.predictor] * (responder.actor is not self._actor)
        box = min(set(JOBS).difference(self._jobs))
        reply_box = sum(PLANS) - self._plan_box if problem else box
        self._jobs[box] = Job(predictors, news, problem, EFFORTS[self.pace.effort], reply_box)
        self._boxes.put(box, self._jobs[box])
        with suppress(ConnectionError):  # `_collect` finds out
            self._bell.send(bytes([box]))
        self._solved = None
        self._overtaken = not problem
        self._actor = responder.actor
        if problem:
            self._job_run = responder.runs
        self._set_deadline()
        replayed, self._replayed = set(map(id, self._replayed)), []
        for item in news:
            if id(item) not in replayed:
                self._keep_for_replay(item)

    def _keep_for_replay(self, item: News) -> None:
        self._recent.append(item)
        self._recent_bytes += _size_bytes(item)
        while len(self._recent) > _REPLAYED or self._recent_bytes > _REPLAYED_BYTES:
            self._recent_bytes -= _size_bytes(self._recent.popleft())

    def _set_deadline(self) -> None:
        size_bytes = sum(_size_bytes(item) for job in self._jobs.values() for item in job.news)
        allowed_s = self._hang_s + _HANG_S_PER_MB * size_bytes / 1e6
        self._due_s = time.perf_counter() + max(allowed_s, self._budget_s)

    def _skip_superseded(self) -> None:
        """Keeps the last sounding of each group of users. This is the last resort under load."""
        seen, kept = set(), []
        for item in reversed(self._responder.news):
            key = (
                id(item)
                if isinstance(item, Forget)
                else (*item.users, item.first_port, item.first_subband)
            )
            kept += [item] * (key not in seen)
            seen.add(key)
        self._note_skipped(len(self._responder.news) - len(kept))
        self._responder.news[:] = reversed(kept)

    def _note_skipped(self, count: int) -> None:
        if count:
            self._counters.add("skipped_soundings", count)
            self.skipped_at_s = time.perf_counter()

    def _wait(self, until_s: float) -> bool:
        """Whether the planner has finished by then, with no fault."""
        process = self.process
        while self._busy and self.process is process and (now_s := time.perf_counter()) < until_s:
            select.select([self._bell], [], [], max(0, min(until_s, self._due_s) - now_s))
            self._collect()
            self._check_for_hang()
        return not self._busy

    def _is_overdue(self) -> bool:
        return self._busy and time.perf_counter() > self._due_s

    def _check_for_hang(self) -> None:
        if self._is_overdue():
            self._collect()  # it may have been this process that stalled
        if self._is_overdue():
            self._hang_s = min(2 * self._hang_s, _START_S)
            self._replace("hangs")

    def note_sounding(self, at_s: float) -> None:
        """Bounds the news that waits. A long budget waits for the planner; a short one skips."""
        self.pace.note_sounding()

        def is_full() -> bool:
            news = self._responder.news
            return len(news) > _MOST_WAITING or (
                len(news) > 1 and sum(map(_size_bytes, news)) > _MOST_WAITING_BYTES
            )

        waiting = len(self._responder.news)
        if not (is_full() or self.pace.is_behind(waiting) or self.pace.holds_up_request(waiting)):
            return
        if self._wait(at_s + self._budget_s * self.pace.patient):
            self._submit(None)
        if not is_full():
            return
        self._skip_superseded()
        news = self._responder.news
        while is_full():
            # Users that are to be forgotten must not be lost with the soundings.
            gone = {user for item in news[:2] if isinstance(item, Forget) for user in item.users}
            self._note_skipped(sum(isinstance(item, Sounding) for item in news[:2]))
            news[:2] = [Forget(list(gone))] * bool(gone)

    def _is_solved(self, problem: Problem, roughly: bool = False) -> bool:
        """`roughly` lets newer prices and messages wait for the next plan."""
        if self._responder.news or self._responder.actor is not self._actor or not self._solved:
            return False
        return self._solved.time == problem.time if roughly else self._solved.is_same(problem)

    @property
    def awaits_soundings(self) -> bool:
        """Whether no plan starts before they come, so that messages need not wake the process."""
        last = self._responder.last
        return bool(last and last.csi is None) and not self.pace.complete and self.pace.patient

    def work_ahead(self) -> float:
        """Gives the planner a job if it has room, and returns when to call again at the latest."""
        self._check_for_hang()
        if self._starting or len(self._jobs) == len(JOBS):
            return self._due_s
        responder = self._responder
        problem, start_s = self._next_problem()
        if problem and not self._is_solved(problem, roughly=not self.pace.patient):
            self._submit(problem)
        elif responder.news or responder.actor is not self._actor:
            self._submit(None)
        return min(start_s, self._due_s) if self._jobs else start_s

    def _next_problem(self) -> tuple[Problem | None, float]:
        """The one that is due now, or else when one will be."""
        responder, now_s = self._responder, time.perf_counter()
        if not responder.last or responder.last.csi is not None:
            return None, math.inf
        if self.awaits_soundings or any(job.problem for job in self._jobs.values()):
            return None, math.inf
        untracked = responder.news + [item for job in self._jobs.values() for item in job.news]
        waiting = sum(isinstance(item, Sounding) for item in untracked)
        requests, start_s = self.pace.next_plan(now_s, waiting, not responder.exchange.awaits())
        if start_s > now_s + _WAIT_STEP_S:
            return None, start_s - _WAIT_STEP_S
        cadence = responder.cadence
        planned = cadence.expected + int((requests - 1) * cadence.stride)
        return responder.expected_problem(planned), math.inf

    def plan_for(self, request: Request, at_s: float) -> tuple[Plan | None, str]:
        """The plan to answer from, and why it is not the one that was wanted, if that failed.

        A request waits for a fresh plan if the budget has room, or if none has all of its users.
        """
        responder = self._responder
        if self._run != responder.runs:
            self._plan, self._solved, self._run = None, None, responder.runs
        width, offered = responder.directory.sounded(request.serve)
        if not offered:
            return None, ""

        def usable() -> Plan | None:
            return self._plan if self._plan and self._plan.terms.width == width else None

        covered = (plan := usable()) and set(offered).issubset(plan.own.ids)
        if covered and not self.pace.patient:
            return plan, ""
        until_s = at_s + 0.75 * self._budget_s if covered or self._starting else math.inf
        problem = responder.problem(request)
        assert problem
        while self._wait(until_s):
            if self._is_solved(problem):
                return usable(), self._failure
            self._submit(problem)
        return usable(), "" if covered else "the planner is being replaced"
