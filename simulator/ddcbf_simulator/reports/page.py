"""One self-contained HTML page: the comparison, the network, rate CDFs and a beam pattern."""

import base64
import html
import io
from dataclasses import asdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.support.files import write_whole
from ddcbf_datasets.dataset import Dataset, Drop
from ddcbf_datasets.summary_plot import draw_link_gains
from ddcbf_simulator.evaluation.runner import Scores
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.reports.table import Summaries, comparison_rows, notes

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .9rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
img { max-width: 100% } p { color: #444 } h1 { overflow-wrap: anywhere }
"""


def write_report(
    out: Path, dataset_path: Path, conditions: Conditions, scores: Scores, summaries: Summaries
) -> None:
    with Dataset(dataset_path) as dataset:
        drop, header = dataset[0], dataset.header
        about = (
            f"{len(dataset)} drops. The first has {drop.stations} stations, {drop.users} users, "
            f"{drop.antennas} antennas and {drop.slots} slots. "
            f"Power {header.power_dbm:g} dBm, noise {header.noise_dbm:g} dBm, "
            f"{drop.ports} port(s) a user, {conditions.rate_model or header.rate_model} rates."
        )
        sections = [
            _section("Rates", _rate_cdfs(scores), "Each user's rate is its mean over a drop."),
            _section("Network", *_network_map(drop)),
            _section("Beam pattern", *_beam_pattern(drop, scores)),
        ]
    ideal = asdict(Conditions())
    changed = [
        f"{key} = {value}" for key, value in asdict(conditions).items() if value != ideal[key]
    ]
    about += f" Conditions: {', '.join(changed) or 'fresh, exact CSI'}."
    head, *body = comparison_rows(summaries)
    rows = _row("th", head) + "".join(_row("td", cells) for cells in body)
    title = html.escape(f"Beamforming on {dataset_path.name}")
    page = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1><p>{html.escape(about)}</p>"
        f"<table>{rows}</table><p>{html.escape(' '.join(notes(summaries)))}</p>"
        f"{''.join(sections)}</html>\n"
    )
    write_whole(out, page.encode(errors="replace"))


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
        network.ecdf(np.concatenate([score.sum_rates for score in drops]), label=name)
        if (rates := np.concatenate([score.user_rates for score in drops])).size:
            users.ecdf(rates)
    network.set(xlabel="sum rate (bit/s/Hz)", ylabel="share of slots")
    users.set(xlabel="user rate (bit/s/Hz)", ylabel="share of users")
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
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    return figure, "The first drop: stations (triangles), and the users that each serves."


def _beam_pattern(drop: Drop, scores: Scores) -> tuple[Figure, str]:
    rows, columns = drop.panel or (1, drop.antennas)
    azimuth_deg = np.linspace(-90, 90, 721)
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians(azimuth_deg)), np.arange(columns)))
    figure = Figure((10, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, drops in scores.items():
        if (beams := drops[0].last_beams) is not None:
            beam = beams[0, power(beams[0]).sum(-1).argmax()].reshape(-1, columns, rows)
            gain = power(steering @ beam).sum((0, -1)) / max(power(beam).sum(), 1e-300)
            axes.plot(azimuth_deg, 10 * np.log10(np.maximum(gain, 1e-3)), label=name)
    axes.set(xlabel="azimuth from broadside (degrees)", ylabel="gain (dB)", xlim=(-90, 90))
    if axes.lines:
        axes.legend()
    shape = "averaged over elevation" if drop.panel else "drawn as if the array were a uniform line"
    return figure, f"The first station's strongest beam in the first drop's last slot, {shape}."
