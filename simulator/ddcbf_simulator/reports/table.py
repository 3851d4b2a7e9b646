"""The comparison of methods, as rows of text for the terminal and the report."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from ddcbf_simulator.evaluation.runner import Scores
from ddcbf_simulator.evaluation.scores import STARVED_RATE, Score, interval, summarise
from ddcbf_simulator.reports.words import name_of

_STARVED_SHARE = 0.05  # of the users, from which that is pointed out


def _spanning(intervals: list[Any]) -> list[float] | None:
    known = list(filter(None, intervals))
    return [min(low for low, _ in known), max(high for _, high in known)] if known else None


def summaries_of(scores: Scores, alternatives: Sequence[Scores] = ()) -> dict[str, dict[str, Any]]:
    """Each interval spans those of the `alternatives` too."""
    summaries = {name: summarise(drops) for name, drops in scores.items()}
    for name, summary in summaries.items():
        others = [summarise(each[name])["sum_rate_ci95"] for each in alternatives]
        summary["sum_rate_ci95"] = _spanning([summary["sum_rate_ci95"], *others])
    return summaries


def comparison_rows(scores: Scores, alternatives: Sequence[Scores] = ()) -> list[list[str]]:
    summaries = summaries_of(scores, alternatives)
    weighted = any(abs(s["weighted_sum_rate"] - s["sum_rate"]) > 1e-6 for s in summaries.values())
    rows = [["method", "sum rate", "95% interval", "5% user rate", "ms/decision"]]
    linked = all("throughput_mbps" in summary for summary in summaries.values())
    rows[0] += ["weighted sum"] * weighted + ["Mbit/s", "block errors"] * linked + ["starved"]
    for name, summary in summaries.items():
        bounds = summary["sum_rate_ci95"]
        row = [name, f"{summary['sum_rate']:.2f}"]
        row.append("{:.1f} to {:.1f}".format(*bounds) if bounds else "one drop")
        row += [f"{summary['user_rate_p5']:.2f}", f"{summary['decision_ms']:.3f}"]
        row += [f"{summary['weighted_sum_rate']:.2f}"] * weighted
        if linked:
            row += [f"{summary['throughput_mbps']:.1f}", f"{summary['block_error_rate']:.1%}"]
        rows.append([*row, f"{summary['starved_users']:.0%}"])
    return rows


def ratio_of(scores: Scores, name: str, reference: str) -> tuple[float, list[float] | None]:
    """Returns a ratio of paired means, with Student's interval by the delta method."""
    values, base = (
        np.array([_result(s) for s in scores[key] if s.sum_rates]) for key in (name, reference)
    )
    ratio = values.sum() / base.sum()
    return ratio, interval(ratio + (values - ratio * base) / base.mean())


def _ratio(scores: Scores, name: str, reference: str, alternatives: Sequence[Scores] = ()) -> str:
    ratio, _ = ratio_of(scores, name, reference)
    bounds = _spanning([ratio_of(each, name, reference)[1] for each in (scores, *alternatives)])
    return f"{ratio:.2f} times as much as {name_of(reference)}" + (
        " (95% interval {:.2f} to {:.2f})".format(*bounds) if bounds else ""
    )


def _carries(scores: Scores, name: str) -> bool:
    return any(sum(score.sum_rates) for score in scores.get(name, []))


def headline(scores: Scores, alternatives: Sequence[Scores] = ()) -> str:
    """The agents beside a stack's own beams, if both were played."""
    if not (_carries(scores, "rzf") and "actor" in scores):
        return ""
    line = f"The agents carry {_ratio(scores, 'actor', 'rzf', alternatives)}"
    if _carries(scores, "rzf-predicted"):
        line += f", and {_ratio(scores, 'actor', 'rzf-predicted')}"
    if "rzf-perfect" in scores:
        times = _ratio(scores, "rzf-perfect", "rzf").partition(" as ")[0]
        line += f"; RZF on perfect CSI would carry {times}"
    return line + "."


def fair_headline(scores: Scores) -> str:
    """Proportional fairness maximises the geometric mean of the users' rates."""
    ours, stock = (summaries_of(scores)[name]["geometric_mean_rate"] for name in ("actor", "rzf"))
    return (
        f"Under proportional fairness the users' geometric mean rate is {ours:.2f} bit/s/Hz with "
        f"the agents and {stock:.2f} with stock RZF, which is {ours / stock:.2f} times."
    )


def notes(scores: Scores) -> list[str]:
    lines = [
        "Rates are in bit/s/Hz. A decision is one station's, or a central method's for all. "
        f"A starved user gets under {STARVED_RATE:g} on average."
    ]
    for name, summary in summaries_of(scores).items():
        who = name_of(name).capitalize()
        if "round_trip_ms" in summary:
            line = (
                f"{who} over sockets: round trip {summary['round_trip_ms']:.2f} ms "
                f"(p99 {summary['round_trip_p99_ms']:.2f}); {summary['missed_budgets']} of "
                f"{summary['decisions']} replies missed the budget."
            )
            if (age := summary.get("plan_age_slots")) is not None:
                line += f" A plan was {age:.1f} slots off, on average."
            lines.append(line)
        if summary.get("fallbacks"):
            count, total = summary["fallbacks"], summary["decisions"]
            lines.append(f"{who}: {count} of {total} decisions were the fallback.")
        if unaided := summary.get("without_forecast_mbps"):
            lines.append(f"{who} would carry {unaided:.1f} Mbit/s without their SINR forecast.")
        if name == "actor" and summary["starved_users"] >= _STARVED_SHARE:
            lines.append(
                f"The agents give {summary['starved_users']:.0%} of the users nearly nothing, "
                "since "
                "the sum rate favours strong ones. Priorities, as under proportional fairness, "
                "change that."
            )
    return lines


def _result(score: Score) -> float:
    return (
        score.delivery.throughput_mbps
        if score.delivery
        else float(np.mean(score.weighted_sum_rates))
    )


def difference_rows(scores: Scores, part: str) -> list[list[str]]:
    """Each method less a reference, drop by drop, which takes the drops' own spread out."""
    reference = next((name for name in ("rzf", "mslnr") if name in scores), next(iter(scores)))
    results = {
        name: np.array([_result(s) for s in drops if s.sum_rates]) for name, drops in scores.items()
    }
    unit = "Mbit/s" if any(score.delivery for score in scores[reference]) else "bit/s/Hz"
    rows = [
        ["method", f"less {name_of(reference)}, {unit}", "95% interval", "ratio", f"won, by {part}"]
    ]
    base = results.pop(reference)
    for name, values in results.items():
        bounds = interval(gains := values - base)
        rows.append(
            [
                name_of(name),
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
