import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from helpers import Agents, cli
from hypothesis import Phase, settings

# Shrinking a failure of several requests in a row takes minutes.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The agent's files are the shortest, so with them last the workers finish together."""
    items.sort(key=lambda item: item.nodeid.startswith("tests/agent/"))


@pytest.fixture
def agents(tmp_path):
    """Makes networks of real daemons, and stops them after the test."""
    made = []

    def make(count, **options):
        made.append(Agents(tmp_path / f"network{len(made)}", count, **options))
        return made[-1]

    yield make
    for network in made:
        network.close()


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    """Three cells of two users and eight antennas, from the simulator."""
    from ddcbf_simulator.channels.scenario import Scenario
    from ddcbf_simulator.recording.recorder import record
    from ddcbf_simulator.workers import Workers

    path = tmp_path_factory.mktemp("recorded") / "small.h5"
    record(path, Scenario(cells=3, users=2, antennas="2x4", drops=4, slots=24), workers=Workers(1))
    return path


@pytest.fixture(scope="session")
def sectors(tmp_path_factory):
    """The 5G preset, made small: three sectors of three two-port users and 16 antennas."""
    path = tmp_path_factory.mktemp("sectors") / "nr.h5"
    size = (
        "--preset nr --users 3 --antennas 16 --subbands 2 --bandwidth-mhz 2.88 --drops 3 --slots 80"
    )
    cli("sim", "record", path, *size.split(), "--workers", 1)
    return path
