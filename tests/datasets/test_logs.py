"""What `serve --record` writes, and its import."""

import resource
import signal
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from helpers import cell_channels, cli, gaussian, play, slot_request, wait_until

from ddcbf_agent import UserError
from ddcbf_agent.protocol import log_format
from ddcbf_agent.protocol.clock import Clock
from ddcbf_agent.protocol.network import load_network
from ddcbf_datasets import Dataset

H = cell_channels(0, slots=30, cells=2).astype(np.complex64)


def log(folder, bs, runs, local=None, clock=None, **more):
    """`runs` has the slots of each run by its start in seconds; a request takes 20 ms."""
    folder.mkdir(exist_ok=True)
    network = replace(load_network(None), clock=clock or Clock())
    path, content = folder / f"{bs}-{min(runs)}.ddlog", log_format.header(network, bs, min(runs))
    for start_s, slots in runs.items():
        for count, slot in enumerate(slots):
            ids, order = np.array([70, 71, 80, 81]), np.roll(np.arange(4), slot)
            serve = ids[2 * (bs % 2) :][:2].tolist() if local is None else local
            csi = H[slot % 30, bs % 2, order]
            request = msgpack.packb(slot_request(slot, csi, ids[order].tolist(), serve, **more))
            content += log_format.record(start_s + 0.02 * count, request, b"", False)
    path.write_bytes(content)
    return path


def test_logs_are_merged_by_slot_and_user_id(tmp_path, capsys):
    log(tmp_path / "logs", 4, {0: range(10), 6: range(300, 305), 7: range(3)})
    killed = log(
        tmp_path / "logs", 5, {0.04: range(2, 10), 6: range(300, 305), 7: range(4)}, power_dbm=18
    )
    killed.write_bytes(killed.read_bytes()[:-30])
    cli("data", "import", tmp_path / "logs", tmp_path / "a.h5")
    assert "2 slots are missing" in capsys.readouterr().err
    with Dataset(tmp_path / "a.h5") as dataset:
        assert [drop.slots for drop in dataset] == [8, 5, 3]
        weaker = np.array([1, 0.1])[:, None, None]
        np.testing.assert_allclose(dataset[0].channels()[:, 0], H[2:10] * weaker, rtol=1e-6)
        assert dataset[0].station_ids() == [4, 5]
        assert dataset[0].read("user_id").tolist() == [70, 71, 80, 81]
        assert dataset[0].serving()[3].tolist() == [0, 0, 1, 1]


def test_ids_that_are_not_network_wide_are_refused(tmp_path):
    logs = [log(tmp_path, bs, {0: range(3)}, local=[70]) for bs in (0, 1)]
    with pytest.raises(UserError, match="network-wide"):
        cli("data", "import", *logs, tmp_path / "a.h5")


@pytest.mark.parametrize("later_s", [0.5, 3600])
def test_different_runs_are_not_paired_unless_the_clocks_are_said_to_differ(tmp_path, later_s):
    logs = [log(tmp_path, 0, {0: range(10)}), log(tmp_path, 1, {later_s: range(10)})]
    with pytest.raises(UserError, match=r"different runs.*--align-clocks"):
        cli("data", "import", *logs, tmp_path / "a.h5")
    cli("data", "import", *logs, tmp_path / "a.h5", "--align-clocks")
    with Dataset(tmp_path / "a.h5") as dataset:
        np.testing.assert_array_equal(dataset[0].channels()[:, 0], H[:10])


def test_only_the_run_that_both_stations_logged_is_imported(tmp_path):
    log(tmp_path / "logs", 0, {0: range(9), 5: range(4)})
    log(tmp_path / "logs", 1, {5: range(4), 9: range(9)})
    cli("data", "import", tmp_path / "logs", tmp_path / "a.h5")
    with Dataset(tmp_path / "a.h5") as dataset:
        assert [drop.slots for drop in dataset] == [4]


def test_wraps_lose_nothing_and_the_slot_is_the_time_between_requests(tmp_path):
    clock, slots = Clock(0.5, 60), [slot % 60 for slot in range(30, 230, 10)]
    log(tmp_path / "logs", 0, {0: slots}, clock=clock)
    log(tmp_path / "logs", 1, {0.08: slots[4:]}, clock=clock)
    cli("data", "import", tmp_path / "logs", tmp_path / "a.h5")
    with Dataset(tmp_path / "a.h5") as dataset:
        assert (len(dataset), dataset.header.slot_ms) == (1, 5)
        np.testing.assert_array_equal(dataset[0].channels()[:, 0], H[np.array(slots[4:]) % 30])


def test_no_flipped_bit_imports_as_data(tmp_path):
    path = log(tmp_path, 0, {0: range(3)})
    content = path.read_bytes()
    last_record = content.rindex(b"time_s") - 2  # damage there can look like a killed agent's
    for place in range(0, last_record, 3):
        damaged = bytearray(content)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        with pytest.raises(UserError, match="damaged"):
            cli("data", "import", path, tmp_path / "a.h5")


def small_disk():
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))


@pytest.mark.parametrize(
    ("options", "before_start", "reason"),
    [(["--record-max-mb", 0.005], None, "--record-max-mb"), ([], small_disk, "disk is full")],
)
def test_the_cap_or_a_full_disk_stops_the_recording_and_not_the_serving(
    agents, tmp_path, options, before_start, reason
):
    network = agents(1)
    (client,) = network.start(
        0, options=["--record", tmp_path / "logs", *options], preexec_fn=before_start
    )
    assert client.status()["recording"]
    assert [play({0: client}, t, h)[0].source for t, h in enumerate(H)] == ["actor"] * 30
    wait_until(lambda: reason in network.log(0))
    assert not client.status()["recording"]
    (warning,) = client.status()["warnings"]
    assert warning["kind"] == "record-stopped" and reason in warning["message"]
    assert sum(path.stat().st_size for path in (tmp_path / "logs").iterdir()) <= 5000
    cli("data", "import", tmp_path / "logs", tmp_path / "a.h5")
    with Dataset(tmp_path / "a.h5") as dataset:
        np.testing.assert_array_equal(dataset[0].channels()[:5, 0, 0], H[:5, 0])


def test_logs_of_soundings_import_with_each_users_latest(agents, tmp_path):
    network, h = agents(1, top='rate_model = "nr-256qam"'), 1e-6 * gaussian(0, 6, 2, 2, 4, 3)
    (client,) = network.start(0, options=["--record", tmp_path / "logs"])
    client.sound(0, h[0, 1:], [71])
    for slot in range(6):
        client.sound(slot, h[slot, slot % 2][None], [70 + slot % 2])
        client.beams(slot + 1, serve=[70, 99])
    network.processes[0].terminate()
    network.processes[0].wait()
    cli("data", "import", tmp_path / "logs", tmp_path / "a.h5")
    with Dataset(tmp_path / "a.h5") as dataset:
        held = np.stack([h[[0, 0, 2, 2, 4, 4], 0], h[[0, 1, 1, 3, 3, 5], 1]], 1)
        np.testing.assert_allclose(
            dataset[0].channels()[:, :, 0], np.moveaxis(held, -1, 1), rtol=1e-5
        )
        assert (dataset.header.rate_model, dataset[0].serving()[0].tolist()) == (
            "nr-256qam",
            [0, -1],
        )
