"""One self-contained HTML page: what the users got, and why."""

import base64
import html
import io
from collections.abc import Sequence
from pathlib import Path

from ddcbf_agent.actors.actor import SHIPPED, Actor
from ddcbf_agent.support.command import given, version
from ddcbf_agent.support.files import sha256_of, write_whole
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.scores import Scores
from ddcbf_simulator.reports import figures, sentences, table
from ddcbf_simulator.reports.report import Report
from ddcbf_simulator.reports.words import conditions_in_words, description_of, name_of

_MOST_FILES = 12
_FAIRNESS = (
    "Each user's priority is one over its recent rate, for the agents and their rivals alike. "
    "This part was played in one process."
)
_USERS = (
    "The first drop. The SINR, the layers and the share of the station's power are means over the "
    "slots in which a user had layers, with {}. An interferer is the user whose beams disturb it, "
    "with their power over the noise."
)
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .9rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
img { max-width: 100% } p { color: #444 } h1, dd { overflow-wrap: anywhere }
div { overflow-x: auto } dt { font-weight: 600 }
"""


def write_report(out: Path, report: Report, command: str) -> None:
    scores, files, plan = report.scores, report.files, report.plan
    title = html.escape(f"Beamforming on {files[0].name}" + " and others" * (len(files) > 1))
    lead = sentences.headline(scores, report.alternatives, report.load_mbps)
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
        f"<p><strong>{html.escape(lead)}</strong></p>",
    ]
    if sweep := report.sweep:
        is_load, picture = sweep.name == "load-mbps", figures.swept(sweep.label, report.swept)
        page.append(_section(f"Throughput against {'load' if is_load else sweep.name}", picture))
        page += [_table(table.sweep_rows(sweep.name, report.swept))] * bool(sweep.values)
        at = (
            f"{report.detailed:g} Mbit/s a cell"
            if is_load
            else f"{sweep.name} = {report.detailed:g}"
        )
        page.append(f"<h2>At {at}</h2>")
    page += [_comparison(scores, report.alternatives), *map(_paragraph, sentences.notes(scores))]
    if report.assumed:
        items = "".join(f"<li>{html.escape(line)}</li>" for line in report.assumed)
        page.append(f"<h2>What was assumed</h2><ul>{items}</ul>")
    if fair := report.fair_scores:
        page += ["<h2>Under proportional fairness</h2>", _paragraph(_FAIRNESS), _comparison(fair)]
        page.append(_paragraph(sentences.fair_headline(fair)))
    unit = report.part
    if len(scores) > 1:
        page.append(f"<h2>Paired differences</h2>{_table(table.difference_rows(scores, unit))}")
    numbers = base64.b64encode(table.drops_csv(report).encode()).decode()
    page += [
        f'<p><a download="results.csv" href="data:text/csv;base64,{numbers}">',
        f"Each {unit}'s numbers, as CSV</a></p>",
        _section("Rates", figures.rate_distributions(scores)),
    ]
    facts = {"Files": "; ".join(_described(path) for path in files[:_MOST_FILES])}
    facts["Files"] += f"; and {len(files) - _MOST_FILES} more" * (len(files) > _MOST_FILES)
    if report.dataset and plan:
        with Dataset(report.dataset) as dataset:
            facts |= _facts(dataset, plan)
            page += _users(dataset, scores, plan.explained)
    facts |= {"Actor": _actors(report), "Release": f"ddcbf {version()}", "Command": command}
    page += [_definitions("The methods", _methods(report)), _definitions("How it was made", facts)]
    write_whole(out, ("".join(page) + "</html>\n").encode(errors="replace"))


def _users(dataset: Dataset, scores: Scores, method: str) -> list[str]:
    drop, score = dataset[0], scores[method][0]
    ids = drop.read("user_id").tolist() if "user_id" in drop else list(range(drop.users))
    parts = [_section("Network", figures.network_map(drop, score, method, ids))]
    if (found := score.explanation) and found.slots.any():
        parts += ["<h2>Users</h2>", _table(table.user_rows(scores, found, ids, drop.station_ids()))]
        parts.append(_paragraph(_USERS.format(name_of(method))))
        parts.append(_section("Who hears whom", figures.who_hears_whom(found, method, ids)))
    return parts


def _actors(report: Report) -> str:
    if report.agents is None:
        return "those that the running daemons serve"
    names = []
    for actor in map(Actor, dict.fromkeys(agent.actor for agent in report.agents.values())):
        name = "the shipped one" if actor.path == SHIPPED else actor.path.name
        names.append(f"{name} ({actor.method}, {actor.checksum})" if actor.trained else "none")
    return "; ".join(names)


def _methods(report: Report) -> dict[str, str]:
    tracked, agents = not (report.plan and report.plan.conditions.exact_csi), report.agents or {}
    return {
        name_of(name): description_of(
            name, row, bool(tracked and name in agents and Actor(agents[name].actor).predictor)
        )
        for name, row in table.summaries_of(report.scores).items()
    }


def _paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def _described(path: Path) -> str:
    return f"{path.name} (SHA-256 {sha256_of(path)[:12]})"


def _comparison(scores: Scores, alternatives: Sequence[Scores] = ()) -> str:
    head, *rows = table.comparison_rows(scores, alternatives)
    return _table([head, *([name_of(name), *cells] for name, *cells in rows)])


def _definitions(title: str, terms: dict[str, str]) -> str:
    items = (
        f"<dt>{html.escape(name)}</dt><dd>{html.escape(text)}</dd>" for name, text in terms.items()
    )
    return f"<h2>{title}</h2><dl>{''.join(items)}</dl>"


def _facts(dataset: Dataset, plan: EvaluationPlan) -> dict[str, str]:
    drop, header, conditions = dataset[0], dataset.header, plan.conditions
    header = header.stating(**given(power_dbm=conditions.power_dbm, noise_dbm=conditions.noise_dbm))
    slot_ms = conditions.slot_ms or header.slot_ms
    origin = "simulated" if "scenario" in header.source else "imported"
    return {
        "Data": f"{len(dataset)} {origin} drops. The first has {drop.stations} stations of "
        f"{drop.antennas} antennas, {drop.users} users of {drop.ports} port(s), {drop.subbands} "
        f"subband(s) and {drop.slots} slots of {slot_ms:.4g} ms.",
        "Conditions": f"With {conditions_in_words(conditions, slot_ms)}. "
        f"Power {header.power_dbm:.4g} dBm, noise {header.noise_dbm:.4g} dBm, "
        f"{conditions.rate_model or header.rate_model} rates.",
        "Traffic": f"3GPP's FTP model 3, on {drop.subbands * plan.subband_mhz:.4g} MHz of downlink"
        if plan.load_mbps
        else "full buffers",
        "Timing": plan.timing or "in one process, with no budget for a reply",
        "Scored": f"from slot {plan.skip} in steps of {plan.every}, with seed {plan.seed}",
    }


def _table(rows: list[list[str]]) -> str:
    body = "".join(_row("td", cells) for cells in rows[1:])
    return f"<div><table>{_row('th', rows[0])}{body}</table></div>"


def _row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _section(title: str, picture: figures.Picture) -> str:
    (figure, caption), buffer = picture, io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<h2>{title}</h2><img alt="{title}" src="{source}"><p>{html.escape(caption)}</p>'
