"""Asks agents how they are, and sets the answers out as a table."""

import json
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE
from ddcbf_agent.protocol.client import Client, NoReplyError
from ddcbf_agent.support.command import table


def ask_all(
    ids: list[int], network: Path | None, key_file: Path | None, timeout_s: float
) -> list[dict[str, Any]]:
    """Returns a status for each station.

    One that does not answer has `ready` false, and a `problem`.
    """

    def ask(bs: int) -> dict[str, Any]:
        with Client.for_station(bs, network, timeout_s=timeout_s, key_file=key_file) as client:
            try:
                return client.status()
            except NoReplyError as error:
                return {"bs": bs, "ready": False, "problem": str(error)}

    with ThreadPoolExecutor(64) as pool:
        return list(pool.map(ask, ids))


def status_table(statuses: list[dict[str, Any]]) -> str:
    head = ["bs", "state", "slot", "served", "late", "fallback", "errors", "mean us"]
    head += ["linked", "fresh", "layers", "SINR dB", "CSI age", "tracking dB", "actor"]
    rows = [head]
    for status in statuses:
        if not status["ready"]:
            rows.append([str(status["bs"]), "no reply", *"-" * (len(head) - 2)])
            continue
        peers = status["peers"]
        ages = [peer.get("age_requests", peer["age_slots"]) for peer in peers]
        ages = [age for age in ages if age is not None]
        cells = [status["bs"], "ready", "-" if status["slot"] is None else status["slot"]]
        cells += [status["slots"], status["late"], status["fallback"]]
        cells += [sum(status["errors"].values()), round(status["mean_compute_us"])]
        cells.append(f"{sum(peer['connected'] for peer in peers)}/{len(peers)}")
        cells.append(f"{sum(abs(age) <= MAX_MESSAGE_AGE for age in ages)}/{len(peers)}")
        figures = map(status.get, ["layers", "sinr_db", "sounding_age_slots", "tracking_gain_db"])
        cells += ["-" if figure is None else round(figure, 1) for figure in figures]
        rows.append([*map(str, cells), status["actor"]])
    return table(rows)


def warning_lines(statuses: list[dict[str, Any]]) -> list[str]:
    return [f"station {s['bs']}: {w['message']}" for s in statuses for w in s.get("warnings", [])]


def watch(ask: Callable[[], list[dict[str, Any]]], every_s: float, as_json: bool) -> None:
    """Shows the status until it is interrupted.

    A terminal is redrawn, and anything else gets one view after another.
    """
    start = "\x1b[H\x1b[J" if sys.stdout.isatty() else "\n"
    with suppress(KeyboardInterrupt, BrokenPipeError):
        while True:
            due_s, statuses = time.monotonic() + every_s, ask()
            lines = [start + time.strftime("%H:%M:%S"), status_table(statuses)]
            lines += [f"warning: {line}" for line in warning_lines(statuses)]
            print(json.dumps(statuses) if as_json else "\n".join(lines), flush=True)
            time.sleep(max(0, due_s - time.monotonic()))
