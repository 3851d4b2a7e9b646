"""One daemon for ten minutes of air time, with the default budget and everything going wrong.

Other cells' users are 14 dB under the noise, on average. The slot number wraps every 2048 requests.
Every hundredth request a user leaves and a new id comes. In every 2000 requests, each neighbour's
socket is closed for 300, and 200 come with no pause. Half way, the planner is killed.
"""

import argparse
import os
import signal
import time
from contextlib import ExitStack

import common
import msgpack
import numpy as np
from sounded import PERIOD_S, Cell, Size, Traffic, slot_of

from ddcbf_agent.support.units import POWER_DBM, watts

SIZE = Size(32, 8, 30)


def disturb(cell: Cell, period: int, ids: np.ndarray) -> None:
    if period % 100 == 99:
        ids[period // 100 % 10] += 100  # an own user, so the neighbours' reports stay true
    for bs in (1, 2):
        if period % 2000 == 700 * bs:
            cell.outlets.pop(bs).close()
        elif period % 2000 == 700 * bs + 300:
            cell.outlets[bs] = cell.outlet(bs)


def soak(cell: Cell, requests: int) -> None:
    traffic, ids = Traffic(SIZE, foreign_db=-139), np.arange(SIZE.users)
    reports, invalid, empty, samples, due_s = traffic.reports(), 0, 0, [], time.perf_counter()
    for period in range(requests):
        disturb(cell, period, ids)
        if period == requests // 2:
            os.kill(cell.status()["planner_pid"], signal.SIGKILL)
        sounding, request = traffic.sounding(period, ids), traffic.request(period, ids)
        due_s = due_s + PERIOD_S if period % 2000 < 1800 else time.perf_counter()
        time.sleep(max(0, due_s - time.perf_counter()))
        cell.agent.ask(sounding)
        reply = msgpack.unpackb(cell.agent.ask(request))
        w = np.frombuffer(reply["w"]["data"], np.complex64).reshape(reply["w"]["shape"])
        invalid += not ((abs(w) ** 2).sum((1, 2)) <= 1.0001 * watts(POWER_DBM)).all()
        empty += not w.any()
        cell.publish(reports, slot_of(period))
        if (period + 500) % (requests // 10) == 0:
            samples.append((period, cell.agent.memory_mb(), cell.status()["tracking_gain_db"]))
    status, (periods, memory_mb, gains_db) = cell.status(), zip(*samples)
    common.show(
        ["request", *periods],
        ["resident, MB", *(f"{mb:.0f}" for mb in memory_mb)],
        ["prediction's gain, dB", *(f"{db:.1f}" for db in gains_db)],
    )
    common.show(
        ["invalid beams", invalid],
        ["replies that served nobody", empty],
        ["missing replies", 2 * requests - status["slots"] - status["soundings"]],
        *([key, status[key]] for key in ("link_faults", "planner_restarts", "skipped_soundings")),
        *([key, status[key]] for key in ("late", "fallback", "tracked_users")),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=120_000)
    with ExitStack() as stack:
        soak(Cell(stack), parser.parse_args().requests)


if __name__ == "__main__":
    main()
