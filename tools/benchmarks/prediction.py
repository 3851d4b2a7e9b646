"""How well the next sounding is predicted, and what a fit on a site's own logs adds.

errors  the share of a channel that is missed on the 5G preset, without and with the network
site    `fit` on the logs of a hall unlike all training data: scatterers all round a narrowband
        array of four antennas, two fifths of them on belts that run at one speed
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import common
import msgpack
import numpy as np
import torch

from ddcbf_agent import Actor
from ddcbf_agent.protocol import log_format
from ddcbf_agent.protocol.clock import Clock
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.protocol.sounding import sounding_fields
from ddcbf_datasets import Dataset
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.prediction.examples import collected
from ddcbf_trainer.runs.windows import Span

USERS, ANTENNAS, SUBBANDS, RAYS = 4, 4, 1, 200
RUNS, SOUNDINGS, PERIOD_SLOTS = 10, 100, 40
DOPPLER_TURNS, SNR_DB = 0.35, 20  # in a sounding period of 20 ms


def errors() -> None:
    rows = [["sounded every, ms", "untrained, dB", "shipped, dB"]]
    with Dataset(common.simulated(preset="nr", drops=4, slots=640)) as dataset:
        spans = [Span(dataset, index, range(640)) for index in range(4)]
        for period in (4, 8, 16):
            rows.append([5 * period])
            for predictor in (None, Actor().predictor):
                radio = Conditions(soundings=True, sounding_period=period)
                found = collected(spans, radio, predictor, 600, np.random.default_rng(0))
                correction = np.zeros((len(found.odds), 8, 3, 64), np.float32)
                if predictor:
                    correction = predictor.run(found.spectra.numpy(), found.facts.numpy())
                missed = found.errors(torch.tensor(correction))[0].mean(1)
                rows[-1].append(f"{10 * missed.log10().mean():.1f}")
    common.show(*rows)


def hall(rng: np.random.Generator):
    """One run's soundings [user, 1, antenna, subband], from a coherent radio."""
    each = (USERS, 1, 1, RAYS)
    across = 0.5 * np.cos(rng.uniform(0, 2 * np.pi, each)) * np.arange(ANTENNAS)[:, None]
    rays = np.exp(2j * np.pi * (across + rng.random(each))) / RAYS**0.5
    delays = np.exp(-2j * np.pi * rng.exponential(0.1, each).mT * np.arange(SUBBANDS))
    doppler = DOPPLER_TURNS * rng.choice([-1, 0, 0, 0, 1], each)
    for time in range(SOUNDINGS):
        h = rays * np.exp(2j * np.pi * doppler * time) @ delays
        yield 1e-6 * (
            h + 10 ** (-SNR_DB / 20) / 2**0.5 * (rng.normal(size=(*h.shape, 2)) @ [1, 1j])
        )


def site() -> None:
    network = Network({}, clock=Clock(0.5, None), rate_model="nr-256qam")
    records, rng = [log_format.header(network, 0, 0.0)], np.random.default_rng(0)
    for run in range(RUNS):
        for time, csi in enumerate(hall(rng), 2 * SOUNDINGS * run):
            payload = msgpack.packb(
                sounding_fields(time * PERIOD_SLOTS, csi, range(USERS), snr_db=[SNR_DB] * USERS)
            )
            records.append(log_format.record(0.0, payload, b"", False))
    tools = Path(sys.executable).parent
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "hall.ddlog").write_bytes(b"".join(records))
        for tool, words in [
            ("data", "import hall.ddlog hall.h5"),
            ("train", "fit hall.h5"),
        ]:
            subprocess.run([tools / f"ddcbf-{tool}", *words.split()], cwd=folder, check=True)


if __name__ == "__main__":
    for part in common.chosen(["errors", "site"]):
        globals()[part]()
