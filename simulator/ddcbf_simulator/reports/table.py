"""The comparison of methods, as rows of text for the terminal and the report."""

import csv
import io
from typing import Any

import numpy as np

from ddcbf_simulator.evaluation.runner import Scores
from ddcbf_simulator.evaluation.scores import Score, interval

Summaries = dict[str, dict[str, Any]]


def comparison_rows(summaries: Summaries) -> list[list[str]]:
    weighted = any(abs(s["weighted_sum_rate"] - s["sum_rate"]) > 1e-6 for s in summaries.values())
    rows = [["method", "sum rate", "95% interval", "5% user rate", "ms/decision"]]
    linked = all("throughput_mbps" in summary for summary in summaries.values())
    rows[0] += ["weighted sum"] * weighted + ["Mbit/s", "block errors"] * linked
    for name, summary in summaries.items():
        interval = summary["sum_rate_ci95"]
        rows.append(
            [
                name,
                f"{summary['sum_rate']:.2f}",
                "{:.1f} to {:.1f}".format(*interval) if interval else "one drop",
                f"{summary['user_rate_p5']:.2f}",
                f"{summary['decision_ms']:.3f}",
                *[f"{summary['weighted_sum_rate']:.2f}"] * weighted,
            ]
        )
        if linked:
            rows[-1] += [f"{summary['throughput_mbps']:.1f}", f"{summary['block_error_rate']:.1%}"]
    return rows


def headline(summaries: Summaries) -> str:
    """The agents beside a stack's own beams, if both were played."""
    rate = {
        name: s["throughput_mbps" if "throughput_mbps" in s else "weighted_sum_rate"]
        for name, s in summaries.items()
    }
    if not (rate.get("rzf") and "actor" in rate):
        return ""
    line = f"The agents carry {rate['actor'] / rate['rzf']:.2f} times as much as stock RZF"
    if "rzf-perfect" in rate:
        line += f"; RZF on perfect CSI would carry {rate['rzf-perfect'] / rate['rzf']:.2f} times"
    return line + "."


def notes(summaries: Summaries) -> list[str]:
    lines = ["Rates are in bit/s/Hz. A decision is one station's, or a central method's for all."]
    for name, summary in summaries.items():
        if "round_trip_ms" in summary:
            lines.append(
                f"{name} over sockets: round trip {summary['round_trip_ms']:.2f} ms "
                f"(p99 {summary['round_trip_p99_ms']:.2f}); {summary['missed_budgets']} of "
                f"{summary['decisions']} replies missed the budget."
                + (
                    f" A plan was {age:.1f} slots off, on average."
                    if (age := summary.get("plan_age_slots")) is not None
                    else ""
                )
            )
        if summary.get("fallbacks"):
            count, total = summary["fallbacks"], summary["decisions"]
            lines.append(f"{name}: {count} of {total} decisions were the fallback.")
        if unaided := summary.get("without_forecast_mbps"):
            lines.append(f"{name} would carry {unaided:.1f} Mbit/s without its SINR forecast.")
    return [line for line in [*lines, headline(summaries)] if line]


def _result(score: Score) -> float:
    return (
        score.delivery.throughput_mbps
        if score.delivery
        else float(np.mean(score.weighted_sum_rates))
    )


def difference_rows(scores: Scores) -> list[list[str]]:
    """Each method less a reference, drop by drop, which takes the drops' own spread out."""
    reference = next((name for name in ("rzf", "mslnr") if name in scores), next(iter(scores)))
    results = {
        name: np.array([_result(s) for s in drops if s.sum_rates]) for name, drops in scores.items()
    }
    unit = "Mbit/s" if any(score.delivery for score in scores[reference]) else "bit/s/Hz"
    rows = [["method", f"less {reference}, {unit}", "95% interval", "ratio", "drops won"]]
    base = results.pop(reference)
    for name, values in results.items():
        bounds = interval(gains := values - base)
        rows.append(
            [
                name,
                f"{gains.mean():+.2f}",
                "{:+.2f} to {:+.2f}".format(*bounds) if bounds else "one drop",
            ]
        )
        rows[-1] += [
            f"{values.mean() / base.mean():.3f}" if base.any() else "-",
            f"{(gains > 0).sum()} of {len(gains)}",
        ]
    return rows


def as_csv(scores: Scores) -> str:
    """A row for each method and drop."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(
        [
            "method",
            "drop",
            "slots",
            "sum_rate",
            "weighted_sum_rate",
            "throughput_mbps",
            "lost_blocks",
            "blocks",
        ]
    )
    for name, drops in scores.items():
        for index, score in enumerate(drops):
            if rates := score.sum_rates:
                link = score.delivery
                more = [link.throughput_mbps, link.lost_blocks, link.blocks] if link else [""] * 3
                writer.writerow(
                    [
                        name,
                        index,
                        len(rates),
                        np.mean(rates),
                        np.mean(score.weighted_sum_rates),
                        *more,
                    ]
                )
    return text.getvalue()
