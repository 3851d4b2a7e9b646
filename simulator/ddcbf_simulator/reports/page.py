"""One self-contained HTML page: the comparison, the network, rate CDFs and a beam pattern."""

import base64
import html
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.support.command import version
from ddcbf_agent.support.files import sha256_of, write_whole
from ddcbf_datasets.dataset import Dataset, Drop
from ddcbf_datasets.summary_plot import draw_link_gains
from ddcbf_simulator.evaluation.runner import Plan, Scores
from ddcbf_simulator.reports.report import Report
from ddcbf_simulator.reports.table import (
    as_csv,
    comparison_rows,
    difference_rows,
    fair_headline,
    headline,
    notes,
)
from ddcbf_simulator.reports.words import METHODS, conditions_in_words, name_of

_MOST_FILES = 12
_FAIRNESS = (
    "Each user's priority is one over its recent rate, for the agents and for the scheduler of "
    "zero-forcing alike. This part was played in one process."
)
_MARKS = "Triangles show whence it hears each user best; filled ones are its own users."
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .9rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
img { max-width: 100% } p { color: #444 } h1, dd { overflow-wrap: anywhere }
div { overflow-x: auto } dt { font-weight: 600 }
"""


def write_report(out: Path, report: Report, command: str) -> None:
    scores, files = report.scores, report.files
    facts = {"Files": "; ".join(_described(path) for path in files[:_MOST_FILES])}
    facts["Files"] += f"; and {len(files) - _MOST_FILES} more" * (len(files) > _MOST_FILES)
    figures = [_section("Rates", _rate_cdfs(scores), "A user's rate is its mean over time.")]
    if report.dataset and report.plan:
        with Dataset(report.dataset) as dataset:
            facts |= _facts(dataset, report.plan)
            figures.append(_section("Network", *_network_map(dataset[0])))
            figures.append(_section("Beam pattern", *_beam_pattern(dataset[0], scores)))
    facts |= {"Actor": report.actor, "Release": f"ddcbf {version()}", "Command": command}
    title = html.escape(f"Beamforming on {files[0].name}" + " and others" * (len(files) > 1))
    numbers = base64.b64encode(as_csv(scores).encode()).decode()
    unit = "drop" if report.dataset else "batch"
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
        f"<p><strong>{html.escape(headline(scores, report.alternatives))}</strong></p>",
        _comparison(scores, report.alternatives),
        *(f"<p>{html.escape(line)}</p>" for line in notes(scores)),
    ]
    if report.assumed:
        items = "".join(f"<li>{html.escape(line)}</li>" for line in report.assumed)
        page.append(f"<h2>What was assumed</h2><ul>{items}</ul>")
    if report.fair_scores:
        page.append(f"<h2>Under proportional fairness</h2><p>{_FAIRNESS}</p>")
        page.append(_comparison(report.fair_scores))
        page.append(f"<p>{html.escape(fair_headline(report.fair_scores))}</p>")
    if len(scores) > 1:
        page.append(f"<h2>Paired differences</h2>{_table(difference_rows(scores, unit))}")
    page += [
        f'<p><a download="results.csv" href="data:text/csv;base64,{numbers}">',
        f"Each {unit}'s numbers, as CSV</a></p>",
        _definitions("The methods", dict(METHODS[name] for name in scores)),
        _definitions("How it was made", facts),
        f"{''.join(figures)}</html>\n",
    ]
    write_whole(out, "".join(page).encode(errors="replace"))


def _described(path: Path) -> str:
    return f"{path.name} (SHA-256 {sha256_of(path)[:12]})"


def _comparison(scores: Scores, alternatives: Sequence[Scores] = ()) -> str:
    head, *rows = comparison_rows(scores, alternatives)
    return _table([head, *([name_of(name), *cells] for name, *cells in rows)])


def _definitions(title: str, terms: dict[str, str]) -> str:
    items = (f"<dt>{name}</dt><dd>{html.escape(text)}</dd>" for name, text in terms.items())
    return f"<h2>{title}</h2><dl>{''.join(items)}</dl>"


def _facts(dataset: Dataset, plan: Plan) -> dict[str, str]:
    drop, header, conditions = dataset[0], dataset.header, plan.conditions
    slot_ms = conditions.slot_ms or header.slot_ms
    origin = "simulated" if "scenario" in header.source else "imported"
    return {
        "Data": f"{len(dataset)} {origin} drops. The first has {drop.stations} stations of "
        f"{drop.antennas} antennas, {drop.users} users of {drop.ports} port(s), {drop.subbands} "
        f"subband(s) and {drop.slots} slots of {slot_ms:.4g} ms.",
        "Conditions": f"With {conditions_in_words(conditions, slot_ms)}. "
        f"Power {header.power_dbm:.4g} dBm, noise {header.noise_dbm:.4g} dBm, "
        f"{conditions.rate_model or header.rate_model} rates.",
        "Timing": plan.timing or "in one process, with no budget for a reply",
        "Scored": f"from slot {plan.skip} in steps of {plan.every}, with seed {plan.seed}",
    }


def _table(rows: list[list[str]]) -> str:
    body = "".join(_row("td", cells) for cells in rows[1:])
    return f"<div><table>{_row('th', rows[0])}{body}</table></div>"


def _row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _section(title: str, figure: Figure, caption: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<h2>{title}</h2><img alt="{title}" src="{source}"><p>{html.escape(caption)}</p>'


def _rate_cdfs(scores: Scores) -> Figure:
    figure = Figure((10, 3.6), layout="constrained")
    network, users = figure.subplots(1, 2)
    for name, drops in scores.items():
        network.ecdf(np.concatenate([score.sum_rates for score in drops]), label=name_of(name))
        if (rates := np.concatenate([score.user_rates for score in drops])).size:
            users.ecdf(rates)
    network.set(
        title="The network's sum rate", xlabel="sum rate (bit/s/Hz)", ylabel="share of slots"
    )
    users.set(title="Users' rates", xlabel="user rate (bit/s/Hz)", ylabel="share of users")
    network.legend()
    return figure


def _network_map(drop: Drop) -> tuple[Figure, str]:
    figure = Figure((6.5, 5), layout="constrained")
    axes = figure.subplots()
    if "bs_position_m" not in drop or "user_position_m" not in drop:
        draw_link_gains(axes, drop)
        return figure, "The dataset has no positions, so this shows the first slot's link gains."
    sites, serving = drop.read("bs_position_m"), drop.serving(slice(0, 1))[0]
    tracks = drop.read("user_position_m", slice(0, None, max(1, drop.slots // 100)))
    for user, bs in enumerate(serving):
        track, colour = tracks[:, user, :2], f"C{bs % 10}"
        axes.plot(*np.stack([sites[bs, :2], track[0]]).T, color=colour, linewidth=0.4)
        axes.plot(*track.T, color=colour, marker="o", markevery=[0], markersize=4)
    axes.plot(*sites[:, :2].T, "k^")
    for bs, site in zip(drop.station_ids(), sites):
        axes.annotate(str(bs), site[:2], xytext=(5, 4), textcoords="offset points")
    axes.set(title="Stations and users", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    return figure, "The first drop: stations (triangles), and the users that each serves."


def _beam_pattern(drop: Drop, scores: Scores) -> tuple[Figure, str]:
    rows, columns = drop.panel or (1, drop.antennas)
    azimuth_deg = np.linspace(-90, 90, 721)
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians(azimuth_deg)), np.arange(columns)))
    figure = Figure((10, 3.4), layout="constrained")
    axes = figure.subplots()
    sent = {
        name: w[0] for name, (first, *_) in scores.items() if (w := first.last_beams) is not None
    }
    for name, beams in sent.items():
        chosen = np.min([power(each).sum(-1) for each in sent.values()], 0).argmax()
        beam = beams[chosen].reshape(-1, columns, rows)
        gain = power(steering @ beam).sum((0, -1)) / max(power(beam).sum(), 1e-300)
        axes.plot(azimuth_deg, 10 * np.log10(np.maximum(gain, 1e-3)), label=name_of(name))
    own = np.flatnonzero(drop.serving(slice(-1, None))[0] == 0)
    h = drop.channels(slice(-1, None), ports=True)[0, 0, 0]
    for user in np.flatnonzero(h.any((1, 2))):
        heard = power(steering @ h[user].conj().reshape(-1, columns, rows)).sum((0, -1))
        style: dict[str, Any] = {
            "marker": "v",
            "color": "black",
            "fillstyle": "full" if user in own else "none",
        }
        axes.plot(azimuth_deg[heard.argmax()], 0.96, transform=axes.get_xaxis_transform(), **style)
    axes.margins(y=0.15)
    axes.set(
        title="One user's beam, by method",
        xlabel="azimuth from broadside (degrees)",
        ylabel="gain (dB)",
        xlim=(-90, 90),
    )
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside right upper")
    shape = "averaged over elevation" if drop.panel else "drawn as if the array were a uniform line"
    return (
        figure,
        f"At the first station in the first drop's last slot, {shape}. {_MARKS}",
    )
