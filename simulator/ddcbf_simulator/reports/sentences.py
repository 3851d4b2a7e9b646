"""What a comparison found, in sentences."""

from collections.abc import Sequence

from ddcbf_simulator.evaluation import summary
from ddcbf_simulator.evaluation.scores import Scores
from ddcbf_simulator.evaluation.summary import STARVED_RATE, Figure, ratio, result
from ddcbf_simulator.reports.table import spanning, strongest_rival, summaries_of
from ddcbf_simulator.reports.words import is_agent, name_of

_STARVED_SHARE = 0.05  # of the users, from which that is pointed out


def _times(
    figure: Figure, versions: Sequence[Scores], name: str, rival: str, middle: str = ""
) -> str:
    """Returns a ratio in the first of the `versions`, with an interval that spans them all."""
    found = [ratio(figure, scores[name], scores[rival]) for scores in versions]
    bounds = spanning([bounds for _, bounds in found])
    interval = " (95% interval {:.2f} to {:.2f})".format(*bounds) if bounds else ""
    return f"{found[0][0]:.2f} times{middle}{interval}"


def headline(
    scores: Scores, alternatives: Sequence[Scores] = (), load_mbps: float | None = None
) -> str:
    """Returns the agents beside their rivals, the stronger first, if both were played."""
    if not ((rival := strongest_rival(scores)) and (agents := list(filter(is_agent, scores)))):
        return ""
    if load_mbps:
        rival = "scheduled" if "scheduled" in scores else rival
        return " ".join(_users_headline(scores, agent, rival, load_mbps) for agent in agents)
    rivals, lines = dict.fromkeys([rival, "scheduled", "rzf", "rzf-predicted"]), []
    for agent in agents:
        parts = [
            _times(result, [scores, *alternatives], agent, name, f" as much as {name_of(name)}")
            for name in rivals
            if name in scores and result(summary.scored(scores[name])) > 0
        ]
        lines.append(f"The {_agents(agent)} carry {', and '.join(parts)}.")
    line = " ".join(lines)
    if "rzf-perfect" in scores:
        times = ratio(result, scores["rzf-perfect"], scores[rival])[0]
        line += f" RZF on perfect CSI would give {times:.2f} times what {name_of(rival)} does."
    return line


def _agents(row: str) -> str:
    return "agents" if row == "actor" else f"agents with {row}"


def _users_headline(scores: Scores, agent: str, rival: str, load_mbps: float) -> str:
    rows = summaries_of(scores)
    ours, theirs = rows[agent], rows[rival]
    edge = f"{ours['user_mbps_p5']:.1f} Mbit/s, where {name_of(rival)} gives none"
    if theirs["user_mbps_p5"]:
        edge = _times(summary.user_mbps_p5, [scores], agent, rival)
    return (
        f"With {load_mbps:g} Mbit/s offered to each cell, the users of the {_agents(agent)} get on "
        "average "
        f"{_times(result, [scores], agent, rival, f' as much as under {name_of(rival)}')}, "
        f"whose cells are busy {theirs['busy_share']:.0%} of the time. "
        f"At the 5th percentile they get {edge}."
    )


def fair_headline(scores: Scores) -> str:
    """Proportional fairness maximises the geometric mean of the users' rates."""
    rates = {name: row["geometric_mean_rate"] for name, row in summaries_of(scores).items()}
    rival = max((name for name in rates if not is_agent(name)), key=rates.__getitem__)
    return " ".join(
        f"Under proportional fairness the users' geometric mean rate is {rates[name]:.2f} bit/s/Hz "
        f"with the {_agents(name)} and {rates[rival]:.2f} with {name_of(rival)}, "
        f"which is {rates[name] / rates[rival]:.2f} times."
        for name in filter(is_agent, rates)
    )


def notes(scores: Scores) -> list[str]:
    rows = summaries_of(scores)
    files = all("user_mbps_mean" in row for row in rows.values())
    lines = [
        "A user's throughput is in Mbit/s, over the time in which it had a file waiting."
        if files
        else f"Rates are in bit/s/Hz. A starved user gets under {STARVED_RATE:g} on average."
    ]
    lines[0] += " A decision is one station's, or a central method's for all."
    for name, row in rows.items():
        who = _agents(name) if is_agent(name) else name_of(name)
        who = who[0].upper() + who[1:]
        if "round_trip_ms" in row:
            line = (
                f"{who} over sockets: round trip {row['round_trip_ms']:.2f} ms "
                f"(p99 {row['round_trip_p99_ms']:.2f}); {row['missed_budgets']} of "
                f"{row['decisions']} replies missed the budget."
            )
            if (age := row.get("plan_age_slots")) is not None:
                line += f" A plan was {age:.1f} slots off, on average."
            lines.append(line)
        if count := row.get("fallbacks"):
            lines.append(f"{who}: {count} of {row['decisions']} decisions were the fallback.")
        if unaided := row.get("without_forecast_mbps"):
            lines.append(f"{who} would carry {unaided:.1f} Mbit/s without their SINR forecast.")
        if name == "actor" and not files and row["starved_users"] >= _STARVED_SHARE:
            lines.append(
                f"The agents give {row['starved_users']:.0%} of the users nearly nothing, since "
                "the sum rate favours strong ones. A fair scheduler, as with --traffic ftp, "
                "changes that."
            )
    return lines
