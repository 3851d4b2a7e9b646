"""The agent on soundings, at the sizes of a 5G carrier.

sizes    beside RZF in numpy and in torch, in turn and with time between requests
paced    throughput on a 5 ms clock with the default budget, on one thread and on two
slots    the round trip, lateness and CPU on that clock, with one request a period and with seven
kernels  where a period goes, in this process, and how near each kernel is to the core's peak
"""

import itertools
import select
import time
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import common
import msgpack
import numpy as np
import zmq
from sounded import PORTS, SETTINGS, Cell, Size, Traffic, server, slot_of

from ddcbf_agent import Station
from ddcbf_agent.beams import packing
from ddcbf_agent.csi.tracking import compiled
from ddcbf_agent.precoders import solve
from ddcbf_agent.protocol import wire
from ddcbf_agent.protocol.sounding import parse_sounding
from ddcbf_agent.scheduling import allocation, coupling, price_update
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.summary import summarise
from ddcbf_simulator.live.socket_run import score_daemons
from ddcbf_simulator.radio.conditions import Conditions

CARRIER = Size(64, 68, 30)
SIZES = [Size(64, 17, 30), CARRIER, Size(64, 136, 30), Size(64, 68, 300)]
PACED = [(32, 8, 4), (32, 17, 10), (64, 68, 10)]  # antennas, subbands and users a cell


def in_turn(size: Size, periods: int) -> list[str]:
    traffic, times_ms = Traffic(size), defaultdict(list)
    reports, rival, first = traffic.reports(), Path(__file__).with_name("rzf_server.py"), 90
    with ExitStack() as stack:
        cell = Cell(stack, "--budget-ms", "1000")
        servers = {"agent": cell.agent}
        for name in ("numpy", "torch"):
            at = f"ipc://{cell.folder}/{name}"
            servers[name] = stack.enter_context(
                server(cell.context, at, str(rival), name, at, str(size.users))
            )
        for period in range(first + periods):
            if period == first:
                before_s = {name: each.cpu_s() for name, each in servers.items()}
            sounding, request = traffic.sounding(period), traffic.request(period)
            for name in np.roll(list(servers), period):
                servers[name].ask(sounding)
                if period >= first - 20:
                    time.sleep(3e-4 * size.subbands + 5e-3)
                    start_s = time.perf_counter()
                    reply = servers[name].ask(request)
                    times_ms[name].append(1e3 * (time.perf_counter() - start_s))
                    assert msgpack.unpackb(reply).get("source", "actor") == "actor"
            cell.publish(reports, slot_of(period))
        cpu_ms = {
            name: 1e3 * (each.cpu_s() - before_s[name]) / periods for name, each in servers.items()
        }
        memory_mb = [each.memory_mb() for each in servers.values()]
    trips = [np.percentile(times_ms[name][20:], [50, 99]) for name in servers]
    return [
        f"{size.antennas}, {size.subbands}, {size.users}",
        *(f"{median:.1f} / {p99:.1f}" for median, p99 in trips),
        f"{trips[0][0] / min(trips[1][0], trips[2][0]):.2f}",
        " / ".join(f"{ms:.1f}" for ms in cpu_ms.values()),
        " / ".join(f"{mb:.0f}" for mb in memory_mb),
    ]


def sizes() -> None:
    head = ["antennas, subbands, users", "agent", "numpy", "torch", "ratio", "CPU, ms", "MB"]
    common.show(head, *(in_turn(size, 60) for size in SIZES))


def paced() -> None:
    print("antennas, subbands, users | threads | unhurried | on time | plan age | late")
    plan = EvaluationPlan(Conditions(soundings=True, max_layers=16), skip=160, every=9)
    for antennas, subbands, users in PACED:
        size = {"antennas": str(antennas), "subbands": subbands, "bandwidth_mhz": 1.44 * subbands}
        path = common.simulated(preset="nr", drops=2, slots=244, users=users, **size)
        stock, unhurried = (
            each["sum_rate"] for each in common.compare(path, ["rzf", "actor"], plan).values()
        )
        for threads in (1, 2):
            found = summarise(score_daemons(path, plan, in_turn=True, threads=threads))
            row = [f"{antennas}, {subbands}, {3 * users}", threads, f"{unhurried / stock:.2f}"]
            row += [f"{found['sum_rate'] / stock:.2f}", f"{5 * found['plan_age_slots']:.1f} ms"]
            late = found["missed_budgets"] / found["decisions"]
            print(*row, f"{late:.1%}", sep=" | ", flush=True)


def on_the_clock(size: Size, requests: int, periods: int = 400) -> list[str]:
    traffic, sends, asked_s, came = Traffic(size), [], {}, []
    reports = traffic.reports()
    with ExitStack() as stack:
        cell = Cell(stack)
        radio = cell.agent.client
        for period in range(periods):
            sends.append((period, radio, traffic.sounding(period), None))
            request = msgpack.unpackb(traffic.request(period)) | {"w_bits": 9}
            for later in range(requests):
                slot = slot_of(period) + later
                sends.append(
                    (
                        period + 0.4 + later / 10,
                        radio,
                        msgpack.packb(request | {"slot": slot}),
                        slot,
                    )
                )
            for message in reports:
                payload = replace(message, slot=slot_of(period)).to_bytes()
                sends.append((period + 0.45, cell.outlets[message.bs], payload, None))
        start_s, cpu_s = time.perf_counter(), cell.agent.cpu_s()

        def listen(until_s: float) -> None:
            while (left_s := until_s - time.perf_counter()) > 0:
                if radio.poll(0):
                    came.append((time.perf_counter(), radio.recv()))
                else:
                    select.select([radio.get(zmq.FD)], [], [], left_s)

        for at, socket, payload, slot in sorted(sends, key=lambda each: each[0]):
            listen(start_s + 5e-3 * at)
            asked_s[slot] = time.perf_counter()
            socket.send(payload, copy=False)
        cpu_ms, memory_mb = 1e3 * (cell.agent.cpu_s() - cpu_s) / periods, cell.agent.memory_mb()
        listen(time.perf_counter() + 1)
    replies = [(at_s, msgpack.unpackb(payload)) for at_s, payload in came[len(came) // 2 :]]
    trips_ms = np.array([1e3 * (at_s - asked_s[it["slot"]]) for at_s, it in replies if "w" in it])
    figures = (
        f"{np.median(trips_ms):.1f}",
        f"{(trips_ms > 2).mean():.0%}",
        f"{cpu_ms:.1f}",
        f"{memory_mb:.0f}",
    )
    return [f"{size.antennas}, {size.subbands}, {size.users}", str(requests), *figures]


def slots() -> None:
    head = ["antennas, subbands, users", "requests", "median, ms", "late", "CPU, ms", "MB"]
    cases = itertools.product([Size(32, 8, 12), CARRIER], [1, 7])
    common.show(head, *itertools.starmap(on_the_clock, cases))


def best_s(work) -> float:
    times_s = []
    for _ in range(9):
        start_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - start_s)
    return min(times_s)


def operations(name: str, work, *rest) -> float:
    """Real operations in the large products of one call; 0 for a kernel that has none."""
    if (
        name == "precode"
    ):  # the Gram matrix, its factor, both triangular solves and H times the beams
        m, rows, layers = work.antennas, work.instantaneous * work.ports, work.own * work.ports
        solved = 2 * layers + work.uncertain.size * work.error_rank
        return work.subbands * (4 * m**2 * (rows + m / 3 + solved) + 8 * m * rows * layers)
    if name == "spread_errors":  # each layer's outer products, and those times each user's error
        sampled = -(-work.subbands // rest[0].step)
        return 2 * work.antennas**2 * work.own * work.ports * (2 * sampled + work.users)
    if name == "predict_links":
        return sum(filters(step.link, step.out.count, step.design) for step in work)
    if name == "fit_links":  # each round inverts, and multiplies twice, for each of 8 groups
        return sum(8 * s.link.count**2 * (4 * 32 + 16 * s.link.count * s.rounds) for s in work)
    if name == "store_samples":
        links = [step.link for step in work]
        return sum(transforms(x) + 2 * PORTS * x.antennas * x.subbands**2 for x in links)
    if name == "write_channels":
        return sum(transforms(each.link) for each in work if each.user < rest[1].users)
    return 0


def filters(link, lags: int, design: bool) -> float:
    """To apply them, and to design them by a factorisation for each of 24 classes."""
    designing = 24 * link.count**2 * (4 * link.count / 3 + 8 * lags)
    return 8 * link.tracked_count * link.ports * link.count * lags + design * designing


def transforms(link) -> float:
    """Of the rotation, and the transform over the band."""
    axes = link.slow_axis + link.antennas / link.slow_axis
    return 8 * PORTS * link.subbands * (link.antennas * axes + link.tracked_count)


class Timed:
    """Stands in for the library of kernels."""

    def __init__(self, library) -> None:
        self._library = library
        self.took_s, self.operations = defaultdict(float), defaultdict(float)

    def __getattr__(self, name: str):
        def call(*arguments):
            start_s = time.perf_counter()
            result = getattr(self._library, name)(*arguments)
            self.took_s[name] += time.perf_counter() - start_s
            self.operations[name] += operations(name, *arguments)
            return result

        return call


def play(station: Station, traffic: Traffic, periods: range) -> float:
    """The seconds that a period takes."""
    reports, took_s = traffic.reports(), 0.0
    for period in periods:
        sounding, request = map(
            wire.unpack_map, (traffic.sounding(period), traffic.request(period))
        )
        start_s = time.perf_counter()
        station.responder.add_sounding(parse_sounding(sounding))
        station.answer(request)
        took_s += time.perf_counter() - start_s
        for message in reports:
            station.receive(replace(message, slot=request["slot"]))
    return took_s / len(periods)


def kernels() -> None:
    pairs = {count: (Station(0, **SETTINGS, threads=count), Traffic(CARRIER)) for count in (2, 1)}
    periods_s = defaultdict(list)
    for first in range(0, 300, 20):  # in turn, since the machine's speed drifts
        for count, (station, traffic) in pairs.items():
            periods_s[count].append(play(station, traffic, range(first, first + 20)))
    period_s = {count: np.mean(each[5:]) for count, each in periods_s.items()}
    timed = Timed(compiled.kernels)
    for module in (compiled, solve, coupling, allocation, price_update, packing):
        module.kernels = timed
    whole_s = play(station, traffic, range(300, 500))
    square = np.ones((512, 512), np.complex64)
    peak = 8 * 512**3 / best_s(lambda: square @ square)
    rows = [["kernel", "ms a period", "share of peak"]]
    for name, took_s in sorted(timed.took_s.items(), key=lambda item: -item[1]):
        share = timed.operations[name] / took_s / peak
        rows.append([name, f"{took_s / 0.2:.2f}", f"{share:.0%}" if share else ""])
    rows.append(["Python and numpy", f"{1e3 * whole_s - sum(timed.took_s.values()) / 0.2:.2f}", ""])
    rows += [[f"all, on {count} thread(s)", f"{1e3 * period_s[count]:.2f}", ""] for count in (1, 2)]
    print(f"BLAS reaches {peak / 1e9:.0f} GFLOP/s in single precision.")
    common.show(*rows)


if __name__ == "__main__":
    for part in common.chosen(["sizes", "paced", "slots", "kernels"]):
        globals()[part]()
