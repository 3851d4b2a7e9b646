"""A dataset's summary as a picture."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddcbf_datasets.dataset import Dataset, Drop
from ddcbf_datasets.pictures import save_picture
from ddcbf_datasets.summary import Statistics


def draw_link_gains(axes: Axes, drop: Drop) -> None:
    """Users listed cell by cell show as a bright staircase."""
    gain = drop.first_gain()
    image = axes.imshow(10 * np.ma.log10(gain), aspect="auto", interpolation="none")
    axes.figure.colorbar(image, label="gain per antenna in the first slot (dB)")
    axes.set(title="Link gains", xlabel="user", ylabel="station")
    axes.locator_params(integer=True)


def plot_summary(out: Path, dataset: Dataset, statistics: Statistics) -> None:
    figure = Figure((12, 3.6), layout="constrained")
    gains, snr, correlation = figure.subplots(1, 3)
    draw_link_gains(gains, dataset[0])
    for axes, values, title, label in [
        (snr, statistics.own_snr_db, "Own links", "own-link SNR per antenna (dB)"),
        (correlation, statistics.correlation, "Change over time", "slot-to-slot correlation"),
    ]:
        if values.size:
            axes.ecdf(values)
        axes.set(title=title, xlabel=label, ylabel="share of users")
    correlation.set_xlim(0, 1.01)
    save_picture(figure, out)
