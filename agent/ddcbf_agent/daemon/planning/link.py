"""The responder's end of the planner's process: it hands over jobs, and keeps the newest plans.

The planner may hold two jobs, of which one may have a problem. So it tracks the next soundings
while its plan is collected and the next problem is set, and need not rest.
"""

import math
import select
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.csi.directory import Forget, Update
from ddcbf_agent.csi.tracker import Figures
from ddcbf_agent.daemon.events import Events
from ddcbf_agent.daemon.planning import process
from ddcbf_agent.daemon.planning.mailboxes import JOBS, PLANS, Job, Mailboxes, Result
from ddcbf_agent.daemon.planning.pace import Pace
from ddcbf_agent.daemon.watching.status import Counters
from ddcbf_agent.planner import FULL
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.responder import Responder
from ddcbf_agent.scheduling.plan import Plan, Problem
from ddcbf_agent.support import system
from ddcbf_agent.support.errors import require

_MOST_WAITING, _MOST_WAITING_BYTES = 1024, 8 << 20  # of updates
_MOST_REPLAYED_BYTES = 128 << 20  # of the newest soundings, with which a new planner starts
_START_S = 120.0
_WAIT_STEP_S = 1e-3  # the loop waits in whole milliseconds
_WAITED_SHARE = 0.75  # of the budget; the rest is for the simple beams
_HANG_S, _HANG_S_PER_MB = 1.0, 0.5  # the first doubles with each hang, lest a large plan never end
_PRECODER_S = 0.1  # that a plan waits for a user's precoder; soundings pile up meanwhile
_DOWN_S = 0.25  # for which a radio may go on asking without one plan, before the status warns


def _size_bytes(update: Update) -> int:
    return update.sent.nbytes if isinstance(update, Sounding) else 0


class PlannerLink:
    """It is the responder's `Plans`. `say` takes the kind and the text of a line for the log."""

    def __init__(
        self,
        responder: Responder,
        events: Events,
        counters: Counters,
        say: Callable[[str, str], None],
        budget_s: float,
        threads: int,
        precoder: str | None,
    ) -> None:
        self._precoder = precoder
        self._responder, self._events, self._counters, self._say = responder, events, counters, say
        self._budget_s, self._threads, self._hang_s = budget_s, threads, _HANG_S
        self._cores = system.cores()
        self.pace, self.figures, self._boxes = Pace(budget_s), Figures(), Mailboxes()
        self._plans: dict[int, tuple[int, Plan]] = {}  # by box, with their run; the newest last
        self._solved: Problem | None = None  # the last one, if there has been no update since
        self._solution: Plan | None = None
        self._overtaken = False  # whether updates have gone to the planner since the last problem
        self._job_run = responder.runs
        self._replaying = False  # whether a new planner has yet to finish its first job
        self._asked_at_s = self.skipped_at_s = -math.inf
        self._unserved_since_s = math.inf  # since when requests have lacked a plan
        self.busy_core: int | None = None  # the planner's, while no request waits for it
        self._start()

    def _start(self) -> None:
        memory = self._boxes.memory
        command = [sys.executable, "-P", "-m", process.__name__, memory.handle, str(self._threads)]
        command += [self._precoder or "", str(max(_PRECODER_S, self._budget_s / 2))]
        self.process, self._doorbell = system.start_child(command, memory.descriptors, self._cores)
        self._doorbell.setblocking(False)
        self._events.add(self._doorbell.fileno(), self._collect)
        self._jobs: dict[int, Job] = {}  # that it holds, by box
        self._actor: Actor | None = None
        self._starting = True
        self._due_s = time.perf_counter() + _START_S

    @property
    def _busy(self) -> bool:
        return self._starting or bool(self._jobs)

    def wait_until_ready(self) -> None:
        select.select([self._doorbell], [], [], _START_S)
        require(
            bool(self._rung()),
            "the planner's process did not start; see above, or install ddcbf again",
        )
        self._starting = False
        self._submit(None)  # it loads the networks
        self._wait(math.inf)

    def close(self) -> None:
        self._events.remove(self._doorbell.fileno())
        self.process.kill()
        self.process.wait()
        self._doorbell.close()

    def _replace(self, reason: str) -> None:
        self.close()
        self._counters.add("planner_restarts")
        self._say("planner", f"the planner {reason}, and is replaced; meanwhile beams are simpler")
        # If the last planner did not get through these soundings, they may have been the cause.
        newest = [] if self._replaying else self._responder.directory.newest_soundings()
        size_bytes = sum(map(_size_bytes, newest))
        while size_bytes > _MOST_REPLAYED_BYTES:
            size_bytes -= _size_bytes(newest.pop(0))
        self._responder.updates = list(newest)
        self._replaying, self._solved = bool(newest), None
        self._start()

    def _rung(self) -> bytes | None:
        """Returns None if the doorbell is silent, and no bytes if the planner has died."""
        try:
            return self._doorbell.recv(1)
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
        job, self._replaying = self._jobs.pop(box[0]), False
        self._set_deadline()
        result: Result = self._boxes.take(job.reply_box)
        soundings = sum(isinstance(update, Sounding) for update in job.updates)
        self.pace.note_job(soundings, result.tracking_s, result.planning_s if result.plan else None)
        self._counters.add("shed_refits", soundings * (job.effort is not FULL))
        self.figures = result.figures or self.figures
        if job.updates or job.problem:
            self.busy_core = None if self.blocking else result.core
        if job.problem:
            self._solved, self._solution = None if self._overtaken else job.problem, result.plan
        if result.failure:
            self._plans.clear()  # or a fault would be hidden behind older beams
            self._counters.add("actor_failures")
            self._say("plan", f"a plan failed: {result.failure}")
        if result.plan:
            self._plans[job.reply_box] = self._job_run, result.plan
            self._counters.add("plans")
            self._unserved_since_s = math.inf
        return False

    def _submit(self, problem: Problem | None) -> None:
        responder = self._responder
        if self.pace.is_behind(len(responder.updates)):
            self._skip_superseded()
        updates, responder.updates = responder.updates, []
        actor = responder.actor
        networks = None if actor is self._actor else (actor.predictor, actor.corrector)
        reply_box = box = min(set(JOBS).difference(self._jobs))
        if problem:
            reply_box = sum(PLANS) - next(reversed(self._plans), PLANS[0])
            self._plans.pop(reply_box, None)
            self._job_run = responder.runs
        self._jobs[box] = Job(networks, updates, problem, self.pace.effort, reply_box)
        self._boxes.put(box, self._jobs[box])
        with suppress(ConnectionError):  # `_collect` finds out
            self._doorbell.send(bytes([box]))
        self._solved, self._overtaken, self._actor = None, not problem, responder.actor
        self._set_deadline()

    def _set_deadline(self) -> None:
        size_bytes = sum(_size_bytes(each) for job in self._jobs.values() for each in job.updates)
        allowed_s = self._hang_s + _HANG_S_PER_MB * size_bytes / 1e6
        self._due_s = time.perf_counter() + max(allowed_s, self._budget_s)

    def _skip_superseded(self) -> None:
        """Keeps the last sounding of each group of users. This is the last resort under load."""
        seen, kept = set(), []
        for each in reversed(self._responder.updates):
            key: object = id(each)
            if isinstance(each, Sounding):
                key = *each.users, each.first_port, each.first_subband
            kept += [each] * (key not in seen)
            seen.add(key)
        self._note_skipped(len(self._responder.updates) - len(kept))
        self._responder.updates[:] = reversed(kept)

    def _note_skipped(self, count: int) -> None:
        if count:
            self._counters.add("skipped_soundings", count)
            self.skipped_at_s = time.perf_counter()

    def _wait(self, until_s: float) -> bool:
        """Waits for the planner, and says whether it has finished by then, with no fault."""
        awaited = self.process
        while self._busy and self.process is awaited and (now_s := time.perf_counter()) < until_s:
            select.select([self._doorbell], [], [], max(0, min(until_s, self._due_s) - now_s))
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

    def bound_updates(self, at_s: float) -> None:
        """Bounds the updates that wait. A long budget waits for the planner; a short one skips."""

        def is_full() -> bool:
            updates = self._responder.updates
            return len(updates) > _MOST_WAITING or (
                len(updates) > 1 and sum(map(_size_bytes, updates)) > _MOST_WAITING_BYTES
            )

        waiting = len(self._responder.updates)
        if not (is_full() or self.pace.is_behind(waiting) or self.pace.holds_up_request(waiting)):
            return
        if self._wait(at_s + self._budget_s * self.blocking):
            self._submit(None)
        if not is_full():
            return
        self._skip_superseded()
        updates = self._responder.updates
        while is_full():
            # Users that are to be forgotten must not be lost with the soundings.
            gone = {user for each in updates[:2] if isinstance(each, Forget) for user in each.users}
            self._note_skipped(sum(isinstance(each, Sounding) for each in updates[:2]))
            updates[:2] = [Forget(list(gone))] * bool(gone)

    def _is_solved(self, problem: Problem, roughly: bool = False) -> bool:
        """`roughly` lets newer prices and messages wait for the next plan."""
        responder, solved = self._responder, self._solved
        if responder.updates or responder.actor is not self._actor or not solved:
            return False
        same = solved.time == problem.time if roughly else solved is problem
        return same and self._job_run == responder.runs

    @property
    def awaits_soundings(self) -> bool:
        """Whether no plan starts before they come, so that messages need not wake the process."""
        return self._plans_ahead and self.blocking and not self.pace.complete

    @property
    def _plans_ahead(self) -> bool:
        """A request that waits for a plan on its own CSI has no use for an earlier one."""
        last = self._responder.last
        sounded = last is not None and last.request.csi is None
        return sounded or (self._responder.tracks_requests and not self.blocking)

    def work_ahead(self) -> float:
        """Gives the planner a job if it has room, and returns when to call again at the latest."""
        self._check_for_hang()
        if self._starting or len(self._jobs) == len(JOBS):
            return self._due_s
        responder = self._responder
        problem, start_s = self._next_problem()
        if problem and not self._is_solved(problem, roughly=not self.blocking):
            self._submit(problem)
        elif responder.updates or responder.actor is not self._actor:
            self._submit(None)
        return min(start_s, self._due_s) if self._jobs else start_s

    def _next_problem(self) -> tuple[Problem | None, float]:
        """Returns the problem that is due now, or else when one will be."""
        responder, now_s = self._responder, time.perf_counter()
        planning = any(job.problem for job in self._jobs.values())
        if planning or self.awaits_soundings or not self._plans_ahead:
            return None, math.inf
        untracked = responder.updates + [
            each for job in self._jobs.values() for each in job.updates
        ]
        waiting = sum(isinstance(each, Sounding) for each in untracked)
        messages_in = not (self.blocking and responder.exchange.awaits())
        periods, start_s = self.pace.next_plan(now_s, waiting, messages_in)
        if start_s > now_s + _WAIT_STEP_S:
            return None, start_s - _WAIT_STEP_S
        cadence, scheduler = responder.cadence, responder.scheduler
        if self.blocking:
            return scheduler.expected_problem(cadence.requests.expected), math.inf
        planned = cadence.rounds.expected + int((periods - 1) * cadence.rounds.stride)
        planned += cadence.round_slots // 2
        if self._solved and self._solved.time == planned and not responder.updates:
            return self._solved, math.inf
        return scheduler.expected_problem(planned, math.ceil(periods)), math.inf

    @property
    def blocking(self) -> bool:
        return self.pace.blocking

    def note_arrival(self, at_s: float) -> None:
        """Takes the time from which the next request's budget counts."""
        self._asked_at_s = at_s

    def fresh(self, problem: Problem) -> Plan | None:
        while self._wait(self._asked_at_s + _WAITED_SHARE * self._budget_s):
            if self._is_solved(problem):
                return self._solution
            self._submit(problem)
        return None

    def note_fallback(self) -> None:
        """Notes that the last request had no plan that could serve it."""
        self._unserved_since_s = min(self._unserved_since_s, self._asked_at_s)

    def catch_up(self) -> None:
        """Takes any finished job and gives the next, which a backlog of requests would put off."""
        self._collect()
        self.work_ahead()

    @property
    def is_down(self) -> bool:
        """Whether the planner has given no plan for a while, although the radio needs them."""
        return self._asked_at_s > self._unserved_since_s + _DOWN_S

    def nearest(self, time: int) -> Plan | None:
        plans = [plan for run, plan in self._plans.values() if run == self._responder.runs]
        return min(reversed(plans), key=lambda plan: abs(plan.time - time), default=None)
