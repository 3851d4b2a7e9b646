"""What it costs to plan through a user's own precoder, apart from that function's own time.

The function takes five inputs, and returns beams that it has kept. Its plan is timed in turn with
the built-in one, in this process as in a `Station`, and in a process of its own as in a daemon.
"""

import functools
import time
from contextlib import closing
from dataclasses import replace

import common
import numpy as np
from sounded import SETTINGS, Size, Traffic

from ddcbf_agent import Station
from ddcbf_agent.daemon.planning.isolated import Isolated
from ddcbf_agent.planner import Planner
from ddcbf_agent.precoders.own.plug_in import PlugIn
from ddcbf_agent.protocol.sounding import parse_sounding
from ddcbf_agent.protocol.wire import unpack_map


@functools.cache
def _beams(*shape):
    return np.exp(1j * np.random.default_rng(0).uniform(0, 7, shape))


def kept(channel, error, priority, price, max_layers):
    return _beams(len(channel), len(priority), *channel.shape[2:])


def plan_times_ms(size: Size, callers: list) -> list[float]:
    station, traffic = Station(0, **SETTINGS), Traffic(size)
    planners, times_s = [Planner(own=each) for each in callers], []
    for planner in planners:
        planner.use(station.actor.predictor, station.actor.corrector)
    take, plan, reports = station.planner.take, station.planner.plan, traffic.reports()

    def take_in_all(updates):
        for each in (take, *(planner.take for planner in planners)):
            each(updates)

    def timed(problem):
        times_s.append([])
        for planner in planners:
            start_s = time.perf_counter()
            planner.plan(problem)
            times_s[-1].append(time.perf_counter() - start_s)
        return plan(problem)

    station.planner.take, station.planner.plan = take_in_all, timed
    for period in range(160):
        station.responder.add_sounding(parse_sounding(unpack_map(traffic.sounding(period))))
        station.answer(request := unpack_map(traffic.request(period)))
        for message in reports:
            station.receive(replace(message, slot=request["slot"]))
    return list(1e3 * np.median(times_s[80:], 0))


if __name__ == "__main__":
    rows = [["antennas, subbands, users", "built-in plan, ms", "in a Station", "in a daemon"]]
    with closing(Isolated(f"{__file__}:kept", 10)) as isolated:
        for size in (Size(32, 8, 12), Size(32, 17, 30), Size(64, 68, 30)):
            usual, *own = plan_times_ms(size, [None, PlugIn(kept), isolated])
            name = f"{size.antennas}, {size.subbands}, {size.users}"
            rows.append([name, f"{usual:.2f}", *(f"{each / usual:.2f} times" for each in own)])
    common.show(*rows)
