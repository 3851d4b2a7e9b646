"""Which cores the responder's threads may use, unless the user has chosen."""

import time

from ddcbf_agent.support import system

_LOOK_S = 0.1
_HIGHEST_LOAD = 0.8  # of a core; a busier responder needs the planner's idle moments too


class Placement:
    """A thread that is interrupted on the planner's core can wait there for milliseconds.

    Linux lets the planner run on until the next tick, even if another core is idle.
    """

    def __init__(self, cores: list[int]) -> None:
        self._cores = cores
        self._avoided: int | None = None
        self._looked_s = time.perf_counter(), time.process_time()
        self._load = 0.0

    def avoid(self, core: int | None) -> None:
        then_s, worked_s = self._looked_s
        if (now_s := time.perf_counter()) > then_s + _LOOK_S:
            self._looked_s = now_s, time.process_time()
            self._load = (self._looked_s[1] - worked_s) / (now_s - then_s)
        if self._load > _HIGHEST_LOAD * max(1, len(self._cores) - 1):
            core = None
        if core != self._avoided:
            self._avoided = core
            system.pin_all_threads([each for each in self._cores if each != core] or self._cores)
