"""The agent on soundings, at the sizes of a 5G carrier.

sizes    beside RZF in numpy and in torch, in turn and with time between requests
paced    a request every 5 ms, whether or not the last one has been answered
kernels  where a period goes, in this process, and how near each kernel is to the core's peak
"""

import argparse
import time
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import common
import msgpack
import numpy as np
from sounded import PERIOD_S, PORTS, SETTINGS, Cell, Size, Traffic, server, slot_of

from ddcbf_agent import Station
from ddcbf_agent.beams import compiled_layers
from ddcbf_agent.protocol import wire
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_agent.tracking import channels
from ddcbf_agent.tracking.link import DEPTH
from ddcbf_datasets import Dataset

CARRIER = Size(64, 68, 30)
SIZES = [Size(m, b, 30) for m in (32, 64) for b in (17, 68, 136)] + [Size(64, 68, 300)]
PACED = [Size(32, 4, 12), Size(32, 8, 12), Size(32, 17, 12), Size(32, 4, 30), CARRIER]
BUDGET_S = 2e-3


def in_turn(size: Size, periods: int, options: list[str]) -> list[str]:
    traffic, times_ms = Traffic(size), defaultdict(list)
    reports, rival, first = traffic.reports(), Path(__file__).with_name("rzf_server.py"), 90
    with ExitStack() as stack:
        cell = Cell(stack, "--budget-ms", "1000", *options)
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
                if period >= first - 5:
                    time.sleep(3e-4 * size.subbands + 5e-3)
                    start_s = time.perf_counter()
                    reply = servers[name].ask(request)
                    times_ms[name].append(1e3 * (time.perf_counter() - start_s))
                    assert msgpack.unpackb(reply).get("source", "actor") == "actor"
            cell.publish(reports, slot_of(period))
        cpu_ms = {
            name: 1e3 * (each.cpu_s() - before_s[name]) / periods for name, each in servers.items()
        }
        memory_mb = [each.process.memory_info().rss / 1e6 for each in servers.values()]
    trips = [np.percentile(times_ms[name][5:], [50, 99]) for name in servers]
    return [
        f"{size.antennas}, {size.subbands}, {size.users}",
        *(f"{median:.1f} / {p99:.1f}" for median, p99 in trips),
        f"{trips[0][0] / min(trips[1][0], trips[2][0]):.2f}",
        " / ".join(f"{ms:.1f}" for ms in cpu_ms.values()),
        " / ".join(f"{mb:.0f}" for mb in memory_mb),
    ]


def paced(name: str, tape: list[list[bytes]], reports: list, options: list[str]) -> list[str]:
    """`tape` has each period's messages, the request first."""
    with ExitStack() as stack:
        cell, replies, first = Cell(stack, "--budget-ms", "5", *options), [], 200
        client, start_s = cell.agent.client, time.perf_counter()
        for period, payloads in enumerate(tape):
            time.sleep(max(0, start_s + period * PERIOD_S - time.perf_counter()))
            sent_s, slot = time.perf_counter(), slot_of(period)
            client.send(payloads[0])
            while client.poll(max(0, 1e3 * (sent_s + PERIOD_S - time.perf_counter()))):
                reply = msgpack.unpackb(client.recv())
                if reply["type"] == "beams" and reply["slot"] == slot:
                    replies.append((period, time.perf_counter() - sent_s, reply["source"]))
                    break
            cell.publish(reports, slot)
            for payload in payloads[1:]:
                client.send(payload)
    replies, count = [reply for reply in replies if reply[0] >= first], len(tape) - first
    shares = [
        sum(took_s <= BUDGET_S for _, took_s, _ in replies),
        len(replies),
        sum(source == "actor" for *_, source in replies),
    ]
    return [
        name,
        *(f"{100 - 100 * share / count:.1f}%" for share in shares),
        f"{1e3 * np.median([reply[1] for reply in replies] or [np.nan]):.1f}",
    ]


def paced_rows(periods: int, options: list[str]) -> list[list[str]]:
    with common.simulated(drops=1, slots=periods, slot_ms=5) as path, Dataset(path) as data:
        h = data[0].channels()[:, 0]
    old = {"users": range(28), "csi_age": 10, "csi_error": 1e-14}
    tape = [
        [msgpack.packb(slot_fields(slot_of(p), each[0], serve=range(4), **old))]
        for p, each in enumerate(h)
    ]
    reports = [
        Station(bs).decide(0, h[0, bs], range(28), range(4 * bs, 4 * bs + 4))[1] for bs in (1, 2)
    ]
    rows = [paced("the paper's, old CSI", tape, reports, options)]
    for size in PACED:
        traffic = Traffic(size)
        tape = [[traffic.request(p), traffic.sounding(p + 1)] for p in range(periods)]
        rows.append(
            paced(
                f"{size.antennas}, {size.subbands}, {size.users}", tape, traffic.reports(), options
            )
        )
    return rows


def best_s(work) -> float:
    times_s = []
    for _ in range(9):
        start_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - start_s)
    return min(times_s)


def kernels(size: Size, periods: int, threads: int) -> None:
    station = Station(0, **SETTINGS, threads=threads)
    traffic = Traffic(size)
    times_s = defaultdict(list)
    reports = traffic.reports()

    def timed(name: str, function):
        def call(*arguments):
            start_s = time.perf_counter()
            result = function(*arguments)
            times_s[name].append(time.perf_counter() - start_s)
            return result

        return call

    channels.forecast = timed("  forecast", channels.forecast)
    compiled_layers.candidates = timed("  candidates", compiled_layers.candidates)
    for period in range(90 + periods):
        fields = wire.unpack_map(traffic.sounding(period))
        sounding = timed("decode a sounding", station.parse_sounding)(fields)
        timed("track", list)(station.storing(sounding))
        timed("plan", station.prepare)()
        request = station.parse(wire.unpack_map(traffic.request(period)))
        timed("own message", station.commit)(timed("reply", station.answer)(request))
        for message in reports:
            station.receive(replace(message, slot=request.slot))
    mean_s = {name: np.mean(values[-periods:]) for name, values in times_s.items()}
    square, block = np.ones((512, 512), np.complex64), np.ones(8 << 20, np.float32)
    peak_flops = 8 * 512**3 / best_s(lambda: square @ square)
    peak_bytes = block.nbytes / best_s(lambda: block @ block)
    m, history = size.antennas, 8 * DEPTH * PORTS * size.antennas * size.subbands * size.users
    # The Gram matrix, its factor, and the two triangular solves.
    flops = size.subbands * 4 * m**2 * (PORTS * size.users + m / 3 + size.own * (2 * PORTS + 2))
    shares = {
        "track": f"{history / size.turns / peak_bytes / mean_s['track']:.0%} of memory",
        "  forecast": f"{history / peak_bytes / mean_s['  forecast']:.0%} of memory",
        "  candidates": f"{flops / peak_flops / mean_s['  candidates']:.0%} of arithmetic",
    }
    print(f"BLAS reaches {peak_flops / 1e9:.0f} GFLOP/s, and reads {peak_bytes / 1e9:.0f} GB/s.")
    names = [
        "decode a sounding",
        "track",
        "plan",
        "  forecast",
        "  candidates",
        "reply",
        "own message",
    ]
    common.show(
        ["step", "ms a period", "share of peak"],
        *([n, f"{1e3 * mean_s[n]:.2f}", shares.get(n, "")] for n in names),
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=["sizes", "paced", "kernels"])
    parser.add_argument("--threads", default="1")
    arguments = parser.parse_args()
    options = ["--threads", arguments.threads]
    if arguments.part == "kernels":
        kernels(CARRIER, 100, int(arguments.threads))
    elif arguments.part == "sizes":
        head = [
            "antennas, subbands, users",
            "agent",
            "numpy",
            "torch",
            "ratio",
            "CPU, ms",
            "memory, MB",
        ]
        common.show(head, *(in_turn(size, 100, options) for size in SIZES))
    else:
        head = [
            "antennas, subbands, users",
            "over 2 ms",
            "over 5 ms",
            "not the actor's in 5 ms",
            "median, ms",
        ]
        common.show(head, *paced_rows(1000, options))


if __name__ == "__main__":
    main()
