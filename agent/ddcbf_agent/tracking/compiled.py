"""The functions of `model.py`, as the kernels compute them."""

import numpy as np

from ddcbf_agent.native.library import NULL, Structure, kernels, lent, new
from ddcbf_agent.native.threads import Threads
from ddcbf_agent.tracking.model import Comparison, Writing


def store_sample(
    link: Structure,
    sample: np.ndarray,
    amplitude: float,
    place: int,
    expected: Structure | None,
    index: int,
) -> Comparison:
    prediction = expected.pointer if expected else NULL
    found = kernels.store_sample(link.pointer, lent(sample), amplitude, place, prediction, index)
    return Comparison(
        found.missed, found.claimed, found.missed_by_latest, complex(found.step_re, found.step_im)
    )


def classify(link: Structure, least_gain: float) -> int:
    return int(kernels.classify(link.pointer, least_gain))


def fit_spectra(link: Structure, rounds: int, forgetting: float, shrinkage: float) -> float:
    return float(kernels.fit_spectra(link.pointer, rounds, forgetting, shrinkage))


def design_filters(link: Structure, out: Structure) -> None:
    kernels.design_filters(link.pointer, out.pointer)


def apply_filters(link: Structure, out: Structure) -> None:
    kernels.apply_filters(link.pointer, out.pointer)


def write_channels(writings: list[Writing], out: Structure, threads: Threads) -> None:
    table = new("Writing[]", [(each[0].pointer, each[1].pointer, *each[2:]) for each in writings])
    threads.share(out.h.size, kernels.write_channels, table, len(writings), out.pointer)
