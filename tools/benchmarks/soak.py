"""One daemon on soundings for a long time, with wraps, churn and neighbours that die.

The slot number wraps every 2048 requests. Every tenth request a user leaves and a new id comes.
Each neighbour's socket is closed for 300 of every 2000 requests.
"""

import argparse
import time
from contextlib import ExitStack

import common
import msgpack
import numpy as np
from sounded import Cell, Size, Traffic, slot_of

from ddcbf_agent.support.units import POWER_DBM, watts

SIZE = Size(16, 4, 30)


def soak(cell: Cell, requests: int) -> None:
    traffic, ids = Traffic(SIZE), np.arange(SIZE.users)
    reports, invalid, informed, memory_mb = traffic.reports(), 0, 0, {}
    for period in range(requests):
        if period % 10 == 9:
            ids[period // 10 % 10] += 100  # an own user, so the neighbours' reports stay true
        for bs in (1, 2):
            if period % 2000 == 700 * bs:
                cell.outlets.pop(bs).close()
            elif period % 2000 == 700 * bs + 300:
                cell.outlets[bs] = cell.outlet(bs)
        cell.agent.ask(traffic.sounding(period, ids))
        reply = msgpack.unpackb(cell.agent.ask(traffic.request(period, ids)))
        w = np.frombuffer(reply["w"]["data"], np.complex64).reshape(reply["w"]["shape"])
        invalid += not ((abs(w) ** 2).sum((1, 2)) <= 1.0001 * watts(POWER_DBM)).all()
        informed += reply["neighbours"] == 2
        cell.publish(reports, slot_of(period))
        if (period + 1) % (requests // 10) == 0:
            memory_mb[period + 1] = cell.agent.process.memory_info().rss / 1e6
    status = cell.status()
    common.show(
        ["requests", *memory_mb], ["resident, MB", *(f"{mb:.1f}" for mb in memory_mb.values())]
    )
    common.show(
        ["invalid beams", invalid],
        ["missing replies", 2 * requests - status["slots"] - status["soundings"]],
        ["fallbacks", status["fallback"]],
        ["decisions that heard both neighbours", informed],
        ["tracked users at the end", status["tracked_users"]],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=20_000)
    requests, start_s = parser.parse_args().requests, time.monotonic()
    with ExitStack() as stack:
        cell = Cell(stack, "--budget-ms", "1000")
        cell.status()
        print(f"ready after {time.monotonic() - start_s:.2f} s", flush=True)
        soak(cell, requests)


if __name__ == "__main__":
    main()
