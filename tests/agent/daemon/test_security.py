import itertools
import stat
from pathlib import Path

import pytest
import zmq
from helpers import assert_one_line_error, cell_channels, cli, play_until_heard, shell, wait_until

from ddcbf_agent import Client, NoReplyError, UserError
from ddcbf_agent.daemon.access import Access
from ddcbf_agent.protocol.keys import load_key
from ddcbf_agent.protocol.network import Network, Site

H = cell_channels(0)[0]


def test_only_listed_keys_get_in_and_refusals_are_logged(agents, tmp_path):
    public = {
        n: cli("agent", "keygen", tmp_path / f"{n}.key").strip() for n in (0, 1, "radio", "other")
    }
    network = agents(
        2,
        tcp=True,
        top=f'radio_keys = ["{public["radio"]}"]',
        each=lambda bs: f'public_key = "{public[bs]}"\nsecret_key_file = "../{bs}.key"',
    )
    owner, _ = network.start(0, 1)
    spy = network.socket(zmq.SUB)
    load_key(tmp_path / "radio.key").connect_to(spy, public[0])
    spy.subscribe(b"")
    spy.connect(network.peer[0])
    wait_until(lambda: f"refused key {public['radio']} on the peer socket" in network.log(0))

    radios = {
        bs: Client.for_station(bs, network.file, key_file=tmp_path / "radio.key", timeout_s=30)
        for bs in (0, 1)
    }
    play_until_heard(radios, itertools.count(), H, 1)
    assert not spy.poll(100)

    unlisted = {"server_key": public[0], "key_file": tmp_path / "other.key"}
    for keys in ({}, unlisted):
        with Client(network.radio[0], timeout_s=1, **keys) as stranger, pytest.raises(NoReplyError):
            stranger.status()
    wait_until(lambda: f"refused key {public['other']} on the radio socket" in network.log(0))
    assert owner.status()["refused_keys"] >= 2
    network.processes[0].terminate()
    assert network.processes[0].wait(30) == 0


def test_secret_keys_and_ipc_sockets_are_owner_only(agents, tmp_path):
    network, key = agents(1), tmp_path / "a.key"
    cli("agent", "keygen", key)
    network.start(0, umask=0)
    for path in [key, *(Path(e.removeprefix("ipc://")) for e in network.radio + network.peer)]:
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert_one_line_error(shell("agent", "keygen", key), "exists")
    key.chmod(0o644)
    with pytest.raises(UserError, match="chmod 600"):
        load_key(key)


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]"])
def test_listening_beyond_loopback_needs_keys_or_insecure(host):
    # Access only decides; it opens no socket.
    site = Site(0, "tcp://localhost:5600", f"tcp://{host}:5700", ())
    with pytest.raises(UserError, match="--insecure"):
        Access(Network({0: site}), site, False, print)
    assert Access(Network({0: site}), site, True, print).key is None
