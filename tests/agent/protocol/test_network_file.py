import pytest

from ddcbf_agent import UserError
from ddcbf_agent.protocol.network import load_network

TEXT = """# Büro
power_dbm = 30

[[bs]]
id = 4
radio = "tcp://127.0.0.1:7000"
peer = "tcp://127.0.0.1:7001"

[[bs]]
id = 9
radio = "ipc://radio9"
peer = "ipc://peer9"
neighbours = []
"""


def loaded(tmp_path, content):
    (tmp_path / "n.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_network(tmp_path / "n.toml")


def test_the_default_network_is_seven_stations_on_loopback():
    network = load_network(None)
    site = network.site(3)
    assert (site.radio, site.peer) == ("tcp://127.0.0.1:5603", "tcp://127.0.0.1:5703")
    assert site.neighbours == (0, 1, 2, 4, 5, 6)
    assert (network.power_dbm, network.noise_dbm) == (38, -101)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_editor_gives_the_same_network(tmp_path, encoding, newline):
    network = loaded(tmp_path, TEXT.replace("\n", newline).encode(encoding))
    assert network.power_dbm == 30
    assert {bs: site.neighbours for bs, site in network.sites.items()} == {4: (9,), 9: ()}
    assert loaded(tmp_path, network.to_toml()) == network


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (TEXT.replace("neighbours", "neighbors"), "did you mean 'neighbours'"),
        (TEXT.replace("power_dbm", "power"), "did you mean 'power_dbm'"),
        (TEXT.replace("30", '"30"'), "power_dbm is '30'"),
        (TEXT.replace("30", "nan"), "power_dbm is nan"),
        (TEXT.replace("id = 9", "id = 4"), "id 4 is used twice"),
        (TEXT.replace("[]", "[5]"), "has neighbour 5"),
        (TEXT.replace("tcp://127.0.0.1:7000", "127.0.0.1:7000"), "write tcp://HOST:PORT"),
        (TEXT.replace("7001", "7000"), "used twice"),
        (TEXT + "noise_dbm = -90", "move it above"),
        (TEXT + 'public_key = "short"', "is not a key"),
        ("version = 2\n" + TEXT, "upgrade ddcbf"),
        (TEXT.encode("latin-1"), "line 1: not UTF-8"),
        ("id = = 3", "not valid TOML"),
        ("", "no stations"),
        pytest.param("#" * 2**21, "larger than the limit", id="huge"),
    ],
)
def test_a_faulty_file_gets_its_cause(tmp_path, content, words):
    with pytest.raises(UserError, match=words):
        loaded(tmp_path, content)
