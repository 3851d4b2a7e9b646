"""The cost of a recorded slot beside Sionna's own time evolution, at the paper's size."""

import tempfile
import time
from pathlib import Path

import common
import numpy as np
import torch
from sionna.phy.channel import tr38901

from ddcbf_simulator.channels import antennas, geometry, rays
from ddcbf_simulator.channels.scenario import Scenario
from ddcbf_simulator.recording.recorder import record
from ddcbf_simulator.workers import Workers


def sionna_slot_s(scenario: Scenario) -> float:
    """The time that one more slot adds to a call; drawing the rays is left out."""
    arrays = antennas.panel_array(scenario), antennas.panel_array(scenario, *scenario.panel)
    model = tr38901.UMa(scenario.carrier_ghz * 1e9, "low", *arrays, "downlink")
    drawn = geometry.draw_geometry(scenario, np.random.default_rng(0))
    model.set_topology(**rays.sionna_topology(scenario, drawn))
    took_s = {}
    for slots in (2, 2, 12):
        start_s = time.perf_counter()
        model(slots, 1e3 / scenario.slot_ms)
        took_s[slots] = time.perf_counter() - start_s
    return (took_s[12] - took_s[2]) / 10


def main() -> None:
    torch.set_num_threads(1)
    theirs_s, start_s = sionna_slot_s(Scenario()), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        record(Path(folder, "a.h5"), Scenario(drops=1, slots=1000), workers=Workers(1))
        ours_s = (time.perf_counter() - start_s) / 1000
    common.show(
        ["one thread", "ms a slot"],
        ["Sionna's time evolution", f"{1e3 * theirs_s:.1f}"],
        ["record, with the drop, max-SLNR and the file", f"{1e3 * ours_s:.2f}"],
        ["ratio", f"1/{theirs_s / ours_s:.0f}"],
    )


if __name__ == "__main__":
    main()
