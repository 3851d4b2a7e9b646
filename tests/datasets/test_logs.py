"""What `serve --record` writes, and its import."""

import resource
import signal

import msgpack
import numpy as np
import pytest
from helpers import cell_channels, cli, play, slot_request, wait_until

from ddcbf_agent import UserError
from ddcbf_agent.daemon.recorder import Recorder
from ddcbf_agent.protocol.network import load_network
from ddcbf_datasets import Dataset

H = cell_channels(0, slots=30, cells=2).astype(np.complex64)


def log(folder, bs, slots, local=None, **more):
    recorder = Recorder(folder, load_network(None), bs, 10**8, print)
    for slot in slots:
        ids, order = np.array([70, 71, 80, 81]), np.roll(np.arange(4), slot)
        serve = ids[2 * (bs % 2) :][:2].tolist() if local is None else local
        request = slot_request(
            slot, H[slot % 30, bs % 2, order], ids[order].tolist(), serve, **more
        )
        recorder.add(msgpack.packb(request), b"")
    recorder.close()
    return recorder.path


def test_logs_are_merged_by_slot_and_user_id(tmp_path, capsys):
    log(tmp_path / "logs", 4, [*range(10), *range(300, 305), *range(3)])
    killed = log(tmp_path / "logs", 5, [*range(2, 10), *range(300, 305), *range(4)], power_dbm=18)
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
    logs = [log(tmp_path, bs, range(3), local=[70]) for bs in (0, 1)]
    with pytest.raises(UserError, match="network-wide"):
        cli("data", "import", *logs, tmp_path / "a.h5")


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
    assert sum(path.stat().st_size for path in (tmp_path / "logs").iterdir()) <= 5000
    cli("data", "import", tmp_path / "logs", tmp_path / "a.h5")
    with Dataset(tmp_path / "a.h5") as dataset:
        np.testing.assert_array_equal(dataset[0].channels()[:5, 0, 0], H[:5, 0])
