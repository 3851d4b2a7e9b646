"""The heavy steps that a link asks for, each with the arguments of its function in `model.py`.

A link's work is a *task*: a generator that yields steps, and is sent each one's result. So
`compiled.run` can take the same step of many links in one kernel, and share that among threads.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from ddcbf_agent.native.library import Structure


class Predicting(NamedTuple):
    """`design_filters` if it says so, and then `apply_filters`."""

    link: Structure
    out: Structure
    design: bool


class Storing(NamedTuple):
    """`store_sample`. Its result is a `Comparison`."""

    link: Structure
    sample: np.ndarray
    amplitude: float
    place: int
    expected: Structure | None
    row: int


class Rotating(NamedTuple):
    """`refit_basis`."""

    link: Structure


class Fitting(NamedTuple):
    """`classify`, and then `fit_spectra` if there are rounds. Its result is a pair of theirs."""

    link: Structure
    least_gain: float
    rounds: int
    forgetting: float
    shrinkage: float


Step = Predicting | Storing | Rotating | Fitting
Task = Generator[Step, Any, Any]
