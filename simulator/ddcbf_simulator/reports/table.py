"""The comparison of methods, as rows of text for the terminal and the report."""

import csv
import io
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddcbf_simulator.evaluation import summary
from ddcbf_simulator.evaluation.explanation import Explanation
from ddcbf_simulator.evaluation.scores import Score, Scores
from ddcbf_simulator.evaluation.summary import Bounds, estimated, result, scored, summarise
from ddcbf_simulator.reports.report import Report
from ddcbf_simulator.reports.words import name_of

_INTERFERERS = 2  # that are named for each user
_FAINTEST_DB = -10.0  # over the noise, of interference that is worth naming


def spanning(intervals: Sequence[Bounds]) -> Bounds:
    known = [each for each in intervals if each]
    return [min(low for low, _ in known), max(high for _, high in known)] if known else None


def summaries_of(scores: Scores, alternatives: Sequence[Scores] = ()) -> dict[str, dict[str, Any]]:
    """Returns each method's row. Its sum rate's interval spans those of the `alternatives` too."""
    rows = {name: summarise(drops) for name, drops in scores.items()}
    for name, row in rows.items():
        others = [summarise(each[name])["sum_rate_ci95"] for each in alternatives]
        row["sum_rate_ci95"] = spanning([row["sum_rate_ci95"], *others])
        if name != (reference := _reference(scores)):
            found = [
                summary.ratio(result, it[name], it[reference]) for it in (scores, *alternatives)
            ]
            row |= {"reference": reference, "ratio": found[0][0] if found[0][0] >= 0 else None}
            row["ratio_ci95"] = spanning([bounds for _, bounds in found])
    return rows


def _range(bounds: Bounds, form: str = ".1f") -> str:
    return f"{bounds[0]:{form}} to {bounds[1]:{form}}" if bounds else "one drop"


def _cells(row: dict[str, Any], weighted: bool) -> dict[str, str]:
    """Returns a method's cells by their headings."""
    if "user_mbps_mean" in row:
        cells = {
            "users' mean": f"{row['user_mbps_mean']:.1f}",
            "95% interval": _range(row["user_mbps_mean_ci95"]),
            "5th percentile": f"{row['user_mbps_p5']:.1f}",
            "its interval": _range(row["user_mbps_p5_ci95"]),
            "cells busy": f"{row['busy_share']:.0%}",
        }
    else:
        cells = {
            "sum rate": f"{row['sum_rate']:.2f}",
            "95% interval": _range(row["sum_rate_ci95"]),
            "5% user rate": f"{row['user_rate_p5']:.2f}",
            "starved": f"{row['starved_users']:.0%}",
        }
        cells |= {"weighted sum": f"{row['weighted_sum_rate']:.2f}"} if weighted else {}
    if "throughput_mbps" in row:
        cells["Mbit/s"] = f"{row['throughput_mbps']:.1f}"
        cells["block errors"] = f"{row['block_error_rate']:.1%}"
    return cells | {"ms/decision": f"{row['decision_ms']:.3f}"}


def comparison_rows(scores: Scores, alternatives: Sequence[Scores] = ()) -> list[list[str]]:
    rows = summaries_of(scores, alternatives)
    weighted = any(abs(row["weighted_sum_rate"] - row["sum_rate"]) > 1e-6 for row in rows.values())
    cells = {name: _cells(row, weighted) for name, row in rows.items()}
    head = ["method", *next(iter(cells.values()))]
    return [head, *([name, *each.values()] for name, each in cells.items())]


def strongest_rival(scores: Scores) -> str | None:
    """Returns the better of the two rivals that a lab has today, if either was played."""
    played = [name for name in ("scheduled", "rzf") if name in scores]
    carrying = [name for name in played if result(scored(scores[name])) > 0]
    return max(carrying, key=lambda name: result(scored(scores[name])), default=None)


def _reference(scores: Scores) -> str:
    return strongest_rival(scores) or ("mslnr" if "mslnr" in scores else next(iter(scores)))


def sweep_rows(name: str, swept: dict[float, Scores]) -> list[list[str]]:
    """Returns a row for each value, with the figure by which each method is compared."""
    figures = (
        [f"{value:g}", *(f"{result(scored(it)):.2f}" for it in scores.values())]
        for value, scores in swept.items()
    )
    return [[name, *next(iter(swept.values()))], *figures]


def difference_rows(scores: Scores, part: str) -> list[list[str]]:
    """Returns each method less a reference, drop by drop, which takes the drops' spread out."""
    base = scored(scores[reference := _reference(scores)])
    unit = "Mbit/s" if base[0].delivery or base[0].perceived else "bit/s/Hz"
    less = f"less {name_of(reference)}, {unit}"
    rows = [["method", less, "95% interval", "ratio", f"won, by {part}"]]
    for name in (name for name in scores if name != reference):
        drops = scored(scores[name])
        gain, bounds = estimated(lambda ours, theirs: result(ours) - result(theirs), drops, base)
        won = sum(result([ours]) > result([theirs]) for ours, theirs in zip(drops, base))
        times, _ = summary.ratio(result, drops, base)
        cells = [f"{gain:+.2f}", _range(bounds, "+.2f"), f"{times:.3f}" if times >= 0 else "-"]
        rows.append([name_of(name), *cells, f"{won} of {len(drops)}"])
    return rows


def user_rates(score: Score) -> tuple[np.ndarray, str]:
    """Returns each user's rate in one drop, which is NaN where it has none, and their unit."""
    if score.perceived:
        return score.perceived.user_mbps, "Mbit/s"
    return score.user_total / np.where(score.user_slots > 0, score.user_slots, np.nan), "bit/s/Hz"


def user_rows(
    scores: Scores, found: Explanation, users: Sequence[int], stations: Sequence[int]
) -> list[list[str]]:
    """Returns a row for each user that was offered in the first drop. The lists are their ids."""
    name = next(name for name, drops in scores.items() if drops[0].explanation is found)
    shown = dict.fromkeys(filter(None, [name, strongest_rival(scores)]))
    rates = {each: user_rates(scores[each][0]) for each in shown}
    head = ["user", "station", *(f"{name_of(each)}, {unit}" for each, (_, unit) in rates.items())]
    rows = [[*head, "SINR, dB", "layers", "power", "strongest interferers"]]
    columns = found.sinr_db, found.layers, found.power_share
    for user, received_db in enumerate(found.received_db):
        if (bs := found.station[user]) < 0:
            continue
        row = [str(users[user]), str(stations[bs])]
        row += [_number(values[user], ".1f") for values, _ in rates.values()]
        row += map(_number, (values[user] for values in columns), (".1f", ".1f", ".0%"))
        others = [other for other in np.argsort(-received_db) if other != user][:_INTERFERERS]
        named = [
            f"{users[other]} (station {stations[found.station[other]]}): "
            f"{received_db[other]:.0f} dB"
            for other in others
            if received_db[other] > _FAINTEST_DB
        ]
        rows.append([*row, ", ".join(named) or "-"])
    return rows


def _number(value: float, form: str) -> str:
    return "-" if np.isnan(value) else f"{value:{form}}"


def _csv(report: Report, head: list[str], rows_of: Callable[[Score], list[list[Any]]]) -> str:
    """Each row starts with its method and drop, and ends with the value of any sweep."""
    swept: dict[Any, Scores] = report.swept if report.sweep else {None: report.scores}
    last = [report.sweep.name.replace("-", "_")] if report.sweep else []
    (writer := csv.writer(text := io.StringIO())).writerow(["method", "drop", *head, *last])
    for value, scores in swept.items():
        for name, drops in scores.items():
            # A spreadsheet would take a file's name for a formula, if it starts like one.
            cell = "'" * name.startswith(("=", "+", "-", "@", "\t", "\r")) + name
            for index, drop in ((i, drop) for i, drop in enumerate(drops) if drop.sum_rates):
                writer.writerows([cell, index, *row, *[value] * len(last)] for row in rows_of(drop))
    return text.getvalue()


def drops_csv(report: Report) -> str:
    """Returns a row for each method and drop."""
    keys = ["slots", "sum_rate", "weighted_sum_rate", "throughput_mbps", "lost_blocks", "blocks"]
    figures = [summary.user_mbps_mean, summary.user_mbps_p5, summary.busy_share]

    def rows_of(drop: Score) -> list[list[Any]]:
        rates = np.mean(drop.sum_rates), np.mean(drop.weighted_sum_rates)
        link = [getattr(drop.delivery, key, "") for key in keys[3:]]
        return [
            [
                len(drop.sum_rates),
                *rates,
                *link,
                *(it([drop]) if drop.perceived else "" for it in figures),
            ]
        ]

    return _csv(report, [*keys, *(each.__name__ for each in figures)], rows_of)


def users_csv(report: Report) -> str:
    """Returns a row for each method, drop and user. A user's rates add up to the sum rate."""

    def rows_of(drop: Score) -> list[list[Any]]:
        columns = [drop.user_total / len(drop.sum_rates), drop.user_slots / len(drop.sum_rates)]
        columns += [drop.perceived.user_mbps] if drop.perceived else []
        return [
            [user, *("" if np.isnan(it) else it for it in row)]
            for user, row in enumerate(zip(*columns))
        ]

    shown = report.sweep.values if report.sweep else []
    report = replace(report, sweep=report.sweep if shown else None)
    return _csv(
        report, ["user", "rate", "offered_share", *["user_mbps"] * bool(report.load_mbps)], rows_of
    )
