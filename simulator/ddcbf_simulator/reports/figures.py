"""The pictures of a report. Each comes with its caption."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ddcbf_datasets.dataset import Drop
from ddcbf_datasets.summary_plot import draw_link_gains
from ddcbf_simulator.evaluation.explanation import Explanation
from ddcbf_simulator.evaluation.scores import Score, Scores
from ddcbf_simulator.reports.table import summaries_of, user_rates
from ddcbf_simulator.reports.words import name_of

Picture = tuple[Figure, str]

_MOST_LABELLED = 64  # users; more would cover each other


def _colour(scores: Scores, name: str) -> str:
    """The agents are red in every picture, and no other method is."""
    others = [each for each in scores if each != "actor"]
    return "C3" if name == "actor" else f"C{[0, 1, 2, 4, 5, 6, 7, 8, 9][others.index(name) % 9]}"


def _label(method: str) -> str:
    """Keeps a user's name from being taken for mathematics, or for a hidden line."""
    return name_of(method).replace("$", r"\$").replace("_", "\u200b_", 1)


def swept(label: str, by_value: dict[float, Scores]) -> Picture:
    figure, x = Figure((10, 3.6), layout="constrained"), sorted(by_value)
    rows, methods = [summaries_of(by_value[value]) for value in x], by_value[x[0]]
    files = next(iter(methods.values()))[0].perceived is not None
    panels = {"sum_rate": "The network's sum rate", "user_rate_p5": "The users' 5th percentile"}
    if files:
        panels = {"user_mbps_mean": "The users' mean", "user_mbps_p5": "Their 5th percentile"}
    for axes, (key, title) in zip(figure.subplots(1, 2), panels.items()):
        for place, name in enumerate(methods):
            values = np.array([each[name][key] for each in rows])
            bounds = [it[name].get(f"{key}_ci95") or [it[name][key]] * 2 for it in rows]
            # The bars stand side by side, so that they do not hide each other.
            beside = np.array(x) + 0.008 * (x[-1] - x[0]) * (place - (len(methods) - 1) / 2)
            spread, colour = abs(np.transpose(bounds) - values), _colour(methods, name)
            axes.errorbar(beside, values, spread, fmt="none", color=colour, alpha=0.4)
            axes.plot(x, values, "o-", color=colour, label=_label(name))
        axes.set(title=title, xlabel=label, ylim=(0, None), **{"xticks": x} if len(x) < 12 else {})
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("a user's throughput (Mbit/s)" if files else "rate (bit/s/Hz)")
    figure.axes[0].legend()
    traffic = "Files of 0.5 MB come at random, and a proportional-fair scheduler sends them. "
    return figure, traffic * files + (
        "The bars are 95% intervals over drops. Drops differ more than methods do, so the paired "
        "differences below are tighter."
    )


def rate_distributions(scores: Scores) -> Picture:
    figure = Figure((10, 3.6), layout="constrained")
    network, users = figure.subplots(1, 2)
    for name, drops in scores.items():
        colour = _colour(scores, name)
        sums = np.concatenate([drop.sum_rates for drop in drops])
        network.ecdf(sums, color=colour, label=_label(name))
        rates, unit = np.concatenate([user_rates(it)[0] for it in drops]), user_rates(drops[0])[1]
        if (rates := rates[~np.isnan(rates)]).size:
            users.ecdf(rates, color=colour)
    network.set(title="The network's sum rate", xlabel="sum rate (bit/s/Hz)")
    network.set_ylabel("share of slots")
    users.set(title="Users' rates", xlabel=f"a user's rate ({unit})", ylabel="share of users")
    network.legend()
    return figure, "A user's rate is its mean over the time in which it had data."


def network_map(drop: Drop, score: Score, method: str, ids: Sequence[int]) -> Picture:
    figure = Figure((8, 6.5), layout="constrained")
    axes = figure.subplots()
    if "bs_position_m" not in drop or "user_position_m" not in drop:
        draw_link_gains(axes, drop)
        return figure, "The dataset has no positions, so this shows the first slot's link gains."
    sites, serving = drop.read("bs_position_m")[:, :2], drop.serving(slice(0, 1))[0]
    places, (rates, unit) = drop.read("user_position_m", slice(0, 1))[0, :, :2], user_rates(score)
    for user in np.flatnonzero(serving >= 0).tolist():
        axes.plot(*np.stack([sites[serving[user]], places[user]]).T, color="0.8", linewidth=0.6)
        if drop.users <= _MOST_LABELLED:
            text = f"{ids[user]}" + f": {rates[user]:.3g}" * bool(rates[user] >= 0)
            axes.annotate(text, places[user], (4, 4), textcoords="offset points", fontsize=7)
    axes.scatter(*places.T, facecolors="white", edgecolors="0.5", zorder=2)
    dots = axes.scatter(places[:, 0], places[:, 1], c=rates, vmin=0, edgecolors="0.3", zorder=3)
    figure.colorbar(dots, label=f"rate with {_label(method)} ({unit})", shrink=0.7)
    axes.plot(*sites.T, "k^", markersize=9)
    for site in np.unique(sites, axis=0):  # the sectors of a site share its place
        here = [str(bs) for bs, at in zip(drop.station_ids(), sites) if (at == site).all()]
        axes.annotate(", ".join(here), site, (6, -11), textcoords="offset points", weight="bold")
    axes.set(title="Stations and users", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    return figure, (
        "The first drop. Triangles are stations, with their ids in bold. A dot is a user, with "
        "its id and its rate; a white one had no data."
    )


def who_hears_whom(found: Explanation, method: str, ids: Sequence[int]) -> Picture:
    served = np.flatnonzero(found.slots > 0)
    shown = served[np.argsort(found.station[served], kind="stable")][:_MOST_LABELLED]
    figure = Figure((7.5, 6.2), layout="constrained")
    axes, labels = figure.subplots(), [ids[user] for user in shown]
    received_db = found.received_db[np.ix_(shown, shown)]
    image = axes.imshow(received_db, vmin=-10, vmax=received_db.max(initial=0), cmap="magma")
    figure.colorbar(image, label="power over the noise (dB)", shrink=0.8)
    for edge in np.flatnonzero(np.diff(found.station[shown])) + 0.5:
        axes.axhline(edge, color="white", linewidth=0.8)
        axes.axvline(edge, color="white", linewidth=0.8)
    axes.set_xticks(range(len(shown)), labels, fontsize=7, rotation=90)
    axes.set_yticks(range(len(shown)), labels, fontsize=7)
    axes.set(title=f"What each user receives with {_label(method)}")
    axes.set(xlabel="from the beams for user", ylabel="at user")
    return figure, (
        "The first drop, as a mean over the slots in which the receiving user had layers. The "
        "diagonal is each user's own signal, and all else is interference, before any is rejected "
        "by a receiver with several ports. White lines part the cells."
    )
