"""The comparison of methods, as rows of text for the terminal and the report."""

from typing import Any

Summaries = dict[str, dict[str, Any]]


def comparison_rows(summaries: Summaries) -> list[list[str]]:
    weighted = any(abs(s["weighted_sum_rate"] - s["sum_rate"]) > 1e-6 for s in summaries.values())
    rows = [["method", "sum rate", "95% interval", "5% user rate", "ms/decision"]]
    rows[0] += ["weighted sum"] * weighted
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
    return rows


def headline(summaries: Summaries) -> str:
    """The agents beside a stack's own beams, if both were played."""
    rate = {name: summary["weighted_sum_rate"] for name, summary in summaries.items()}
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
            )
        if summary.get("fallbacks"):
            count, total = summary["fallbacks"], summary["decisions"]
            lines.append(f"{name}: {count} of {total} decisions fell back to max-SLNR.")
    return [line for line in [*lines, headline(summaries)] if line]
