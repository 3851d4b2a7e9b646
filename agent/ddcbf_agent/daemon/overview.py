"""Asks agents how they are, and sets the answers out as a table."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE
from ddcbf_agent.protocol.client import Client, NoReplyError
from ddcbf_agent.support.command import table


def ask_all(
    ids: list[int], network: Path | None, key_file: Path | None, timeout_s: float
) -> list[dict[str, Any]]:
    """A status for each station. One that does not answer has `ready` false, and a `problem`."""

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
    head += ["linked", "fresh", "actor"]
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
        rows.append([*map(str, cells), status["actor"]])
    return table(rows)
