"""The learned predictor: a small network that corrects each link's Doppler spectra.

Its inputs are what the likelihood fit has seen, and its output is `model.wiener_filter`'s
`correction`. An output of zero leaves the fit as it is. The actor format's version covers both.
"""

import math
from collections.abc import Sequence

import numpy as np

from ddcbf_agent.csi.tracking.link import Link
from ddcbf_agent.csi.tracking.model import BINS, DEPTH, GROUPS, class_sums
from ddcbf_agent.support.onnx_runtime import open_session

SPECTRA, FACTS = 3, 7
LEAST_SAMPLES = 4
LARGEST_CORRECTION = 12
# Links that are predicted better than this gain nothing that a rate shows, and are left alone.
WORTH_CORRECTING = 0.02


def features(link: Link) -> tuple[np.ndarray, np.ndarray]:
    """Returns spectra [GROUPS, SPECTRA, BINS] and facts [GROUPS, FACTS], all of order one."""
    state = link.state
    spectra = np.empty((GROUPS, SPECTRA, BINS), np.float32)
    spectra[:, 0] = (state.log_spectrum + math.log(BINS)).clip(-12) / 4
    spectra[:, 1:] = state.periodograms.clip(-12) / 2
    members, sums = (each.sum(1) for each in class_sums(state))
    facts = np.empty((GROUPS, FACTS), np.float32)
    facts[:, 0] = np.log1p(members) / 3
    facts[:, 1] = np.log1p(sums / members.clip(1)) / 4
    facts[:, 2] = sums / (sums.sum() + 1e-30)
    errors = [math.log(share + 1e-3) / 3 for share in (link.measured_nmse, link.latest_nmse)]
    facts[:, 3:] = len(link.times) / DEPTH, state.coherent, *errors
    return spectra, facts


class Predictor:
    """`model` is an ONNX file's content."""

    def __init__(self, model: bytes) -> None:
        self.model, self._session = model, open_session(model)

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return Predictor, (self.model,)

    def infer(self, spectra: np.ndarray, facts: np.ndarray) -> np.ndarray:
        return np.asarray(self._session.run(None, {"spectra": spectra, "facts": facts})[0])

    def run(self, spectra: np.ndarray, facts: np.ndarray) -> np.ndarray:
        """Returns [link, GROUPS, 3, BINS]. Whatever a network does, the filters stay finite."""
        correction = self.infer(spectra, facts)
        correction[np.isnan(correction)] = 0
        return correction.clip(-LARGEST_CORRECTION, LARGEST_CORRECTION)

    def check(self) -> None:
        """Raises unless the model has a predictor's inputs and output."""
        spectra = np.zeros((2, GROUPS, SPECTRA, BINS), np.float32)
        facts = np.zeros((2, GROUPS, FACTS), np.float32)
        if self.run(spectra, facts).shape != (2, GROUPS, 3, BINS):
            raise ValueError("its predictor's output has the wrong shape")

    def correct(self, links: Sequence[Link]) -> None:
        """Corrects the spectra of links that have just been fitted."""
        due = []
        for link in links:
            if link.measured_nmse <= WORTH_CORRECTING or len(link.times) < LEAST_SAMPLES:
                link.correct(None)
            elif link.wants_correction:
                due.append(link)
        if due:
            for link, correction in zip(due, self.run(*map(np.stack, zip(*map(features, due))))):
                link.correct(correction)
