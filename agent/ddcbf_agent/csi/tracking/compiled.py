"""Takes the steps of `steps.py` in the kernels."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ddcbf_agent.csi.tracking.model import Comparison, Writing
from ddcbf_agent.csi.tracking.steps import Fitting, Predicting, Rotating, Step, Storing, Task
from ddcbf_agent.native.library import NULL, Structure, kernels, lent, table
from ddcbf_agent.native.threads import ONE_THREAD, Threads


def _entries(steps: Sequence[Step]) -> int:
    """Estimates the work as if all links were like the first, which they mostly are."""
    link = steps[0].link
    return int(len(steps) * link.ports * link.energy.size)


def _predict(steps: list[Predicting], threads: Threads) -> list[None]:
    rows = table("Predicting", [(link.pointer, out.pointer, design) for link, out, design in steps])
    threads.share(_entries(steps), kernels.predict_links, rows, len(steps))
    return [None] * len(steps)


def _store(steps: list[Storing], threads: Threads) -> list[Comparison]:
    fields = [
        (link.pointer, lent(sample), amplitude, place, expected.pointer if expected else NULL, row)
        for link, sample, amplitude, place, expected, row in steps
    ]
    rows = table("Storing", fields)
    threads.share(_entries(steps), kernels.store_samples, rows, len(steps))
    return [
        Comparison(
            it.measured_nmse, it.predicted_nmse, it.latest_nmse, complex(it.step_re, it.step_im)
        )
        for it in [each.seen for each in rows]
    ]


def _rotate(steps: list[Rotating], threads: Threads) -> list[None]:
    rows = table("Rotating", [(step.link.pointer,) for step in steps])
    threads.share(_entries(steps), kernels.rotate_links, rows, len(steps))
    return [None] * len(steps)


def _fit(steps: list[Fitting], threads: Threads) -> list[tuple[int, float]]:
    rows = table("Fitting", [(step.link.pointer, *step[1:]) for step in steps])
    threads.share(_entries(steps), kernels.fit_links, rows, len(steps))
    return [(each.tracked_count, each.worth) for each in rows]


# In the order in which a sample needs them, so that each mostly runs once.
TAKERS: dict[type, Callable[[list[Any], Threads], list[Any]]] = {
    Predicting: _predict,
    Storing: _store,
    Rotating: _rotate,
    Fitting: _fit,
}


def run(tasks: Iterable[Task], threads: Threads = ONE_THREAD) -> None:
    """Takes all tasks to their end. Each must be of another link."""
    waiting: dict[type, dict[Task, Any]] = {kind: {} for kind in TAKERS}

    def resume(task: Task, result: Any) -> None:
        try:
            step = task.send(result)
        except StopIteration:
            return
        waiting[type(step)][task] = step

    for task in tasks:
        resume(task, None)
    while any(waiting.values()):
        for kind, take in TAKERS.items():
            if due := waiting[kind]:
                waiting[kind] = {}
                for task, result in zip(due, take(list(due.values()), threads)):
                    resume(task, result)


def write_channels(writings: list[Writing], out: Structure, threads: Threads) -> None:
    rows = table("Writing", [(each[0].pointer, each[1].pointer, *each[2:]) for each in writings])
    threads.share(out.h.size, kernels.write_channels, rows, len(writings), out.pointer)
