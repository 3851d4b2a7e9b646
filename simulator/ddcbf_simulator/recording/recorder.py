"""Records a scenario's drops, with the actions and rates of a policy."""

import json
import shutil
import threading
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ddcbf_agent import Actor
from ddcbf_agent.actors.actor import SHIPPED
from ddcbf_agent.support.command import version
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.files import sha256_of, write_whole
from ddcbf_agent.support.outputs import claimed
from ddcbf_agent.support.units import decibels
from ddcbf_datasets.dataset import DATASET_FILE
from ddcbf_datasets.layout import Header, blocks
from ddcbf_datasets.writer import create_dataset
from ddcbf_simulator.channels.geometry import with_height
from ddcbf_simulator.channels.scenario import Scenario
from ddcbf_simulator.channels.trajectory import Trajectory
from ddcbf_simulator.recording.policy import RecordingPolicy
from ddcbf_simulator.workers import Workers

# Sionna's random state is global, and a Dask worker may run several jobs in threads.
_DRAWING = threading.Lock()
_BLOCKS_A_CALL = 4
_SNR_USERS = 400  # of the first drops; their median is good to about 1 dB


def record(
    out: Path,
    scenario: Scenario,
    *,
    actor: str | None = None,
    workers: Workers | None = None,
    force: bool = False,
) -> int:
    """Writes `out`, and returns how many drops an interrupted run had already finished.

    Each drop goes to its own file in OUT.parts, so the same call resumes after a crash.
    """
    loaded = Actor(actor) if actor else None
    with claimed(out, DATASET_FILE, force, inputs=[loaded.path if loaded else None]):
        return _record(out, _at_snr(scenario), loaded, workers or Workers(), force)


def _at_snr(scenario: Scenario) -> Scenario:
    """Returns it with the noise that gives `snr_db` at one antenna, on the median own link."""
    if scenario.snr_db is None:
        return scenario
    drops = range(min(scenario.drops, -(-_SNR_USERS // (scenario.cells * scenario.users))))
    gain = np.median([Trajectory(scenario, index).own_gain for index in drops])
    return replace(scenario, noise_dbm=scenario.power_dbm + decibels(gain) - scenario.snr_db)


def _record(
    out: Path, scenario: Scenario, loaded: Actor | None, workers: Workers, force: bool
) -> int:
    policy = f"{loaded.method} actor {loaded.checksum}" if loaded else "mslnr"
    source = {"scenario": asdict(scenario), "policy": policy, "ddcbf": version()}
    header = Header(
        scenario.power_dbm, scenario.noise_dbm, scenario.slot_ms, source, scenario.rate_model
    )
    parts = _parts_folder(out, source, force)
    paths = [parts / f"{index:06d}.h5" for index in range(scenario.drops)]
    actor = None
    if loaded:  # workers on other machines have other working folders, and their own package
        actor = "default" if loaded.path == SHIPPED else str(loaded.path.absolute())
    jobs = [
        (path, header, scenario, index, actor)
        for index, path in enumerate(paths)
        if not _is_finished(path, header)
    ]
    try:
        _check_space(parts, scenario, len(jobs))
        workers.map(record_drop, jobs, "drops")
    finally:
        if not any(parts.glob("*.h5")):
            shutil.rmtree(parts)
    with create_dataset(out, header) as writer:
        for path in paths:
            require(path.exists(), f"{path} is missing; every worker must see the same folder")
            require(_is_finished(path, header), f"{path} is damaged; repeat the command to mend it")
            writer.copy_drops(path)
    shutil.rmtree(parts)
    return len(paths) - len(jobs)


def _fingerprint(path: Path, header: Header) -> bytes:
    """Ties a part's bytes to its place in one recording."""
    return json.dumps([path.name, sha256_of(path), header.source]).encode()


def _is_finished(path: Path, header: Header) -> bool:
    stamp = path.with_suffix(".done")
    return path.exists() and stamp.exists() and stamp.read_bytes() == _fingerprint(path, header)


def _parts_folder(out: Path, source: dict[str, Any], force: bool) -> Path:
    parts = out.absolute().with_name(out.name + ".parts")
    stamp, text = parts / "source.json", json.dumps(source)
    require(
        stamp.exists() or not any(parts.glob("[!.]*")),
        f"{parts} is in the way, and no recording made it; move it, or choose another name",
    )
    if any(parts.glob("*.h5")) and stamp.read_bytes() != text.encode():
        require(
            force,
            f"{parts} holds part of another recording; repeat its command to finish it, "
            "or remove it",
        )
        shutil.rmtree(parts)
    parts.mkdir(exist_ok=True)
    write_whole(stamp, text)
    return parts


def _check_space(parts: Path, scenario: Scenario, missing_drops: int) -> None:
    users = scenario.cells * scenario.users
    links = scenario.cells * min(users, scenario.heard or users)
    drop_bytes = 8 * scenario.slots * scenario.subbands * links * scenario.ports * scenario.elements
    needed, free = drop_bytes * (missing_drops + scenario.drops), shutil.disk_usage(parts).free
    require(
        needed <= free,
        f"recording needs {needed / 1e9:,.1f} GB and {free / 1e9:,.1f} GB are free; "
        "use fewer drops or slots",
    )


def record_drop(
    path: Path, header: Header, scenario: Scenario, index: int, actor: str | None
) -> None:
    with _DRAWING:
        trajectory = Trajectory(scenario, index)
    geometry, heard = trajectory.geometry, trajectory.heard
    loaded = Actor(actor) if actor else None
    policy = RecordingPolicy(header, heard, geometry.serving, trajectory.unheard_gain, loaded)
    slot_shape = (scenario.subbands, *heard.shape, scenario.ports, scenario.elements)
    with create_dataset(path, header) as writer:
        drop = writer.add_drop(scenario.slots, heard, scenario.panel)
        drop.put(bs_position_m=with_height(geometry.site_m, scenario.deployment.bs_height_m))
        if trajectory.unheard_gain.any():
            drop.put(unheard_gain=trajectory.unheard_gain)
        # Each call for channels sets up the rays' steering vectors, so it serves several blocks.
        parts = blocks(scenario.slots, slot_shape)
        for first in range(0, len(parts), _BLOCKS_A_CALL):
            group = parts[first : first + _BLOCKS_A_CALL]
            synthesised = trajectory.channels(slice(group[0].start, group[-1].stop))
            for slots in group:
                channels = synthesised[slots.start - group[0].start : slots.stop - group[0].start]
                drop.write(
                    slots,
                    channels=channels,
                    serving=np.tile(geometry.serving, (len(channels), 1)),
                    user_position_m=trajectory.user_position_m(slots),
                    **policy.play(slots.start, channels),
                )
    write_whole(path.with_suffix(".done"), _fingerprint(path, header))
