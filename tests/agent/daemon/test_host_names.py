"""Host names, with the system's resolver replaced by one that asks no server."""

import itertools
import os
import shutil
import subprocess

import pytest
from helpers import cell_channels, play, play_until_heard, wait_until

H = cell_channels(0)[0]

# Names in .invalid are loopback. The lookup of slow.invalid lasts until the file $GATE exists.
RESOLVER = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints,
                struct addrinfo **found) {
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    if (name && !strcmp(name, "unknown.invalid")) return EAI_NONAME;
    while (name && !strcmp(name, "slow.invalid") && access(getenv("GATE"), F_OK)) usleep(1000);
    return real(name && strstr(name, ".invalid") ? "127.0.0.1" : name, port, hints, found);
}
"""


@pytest.fixture
def resolver(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    library = tmp_path / "resolver.so"
    command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library, "-ldl"]
    subprocess.run(command, input=RESOLVER, text=True, check=True)
    return os.environ | {"LD_PRELOAD": str(library), "GATE": str(tmp_path / "gate")}


def with_names(network, **names):
    """Rewrites the peer endpoints of stations `bs0`, `bs1` and so on."""
    text = network.file.read_text()
    for key, name in names.items():
        endpoint = network.peer[int(key[2:])]
        text = text.replace(endpoint, endpoint.replace("127.0.0.1", name))
    network.file.write_text(text)


def test_replies_go_on_while_a_neighbours_name_is_looked_up(agents, resolver, tmp_path):
    network, slots = agents(3, tcp=True), itertools.count()
    (second,) = network.start(1)
    with_names(network, bs1="slow.invalid", bs2="unknown.invalid")
    (first,) = network.start(0, env=resolver)
    assert play({0: first}, next(slots), H)[0].source == "actor"
    wait_until(lambda: "cannot look up tcp://unknown.invalid" in network.log(0))
    (tmp_path / "gate").touch()
    play_until_heard({0: first, 1: second}, slots, H, 1)


def test_a_name_that_binds_to_loopback_is_announced(agents, resolver):
    network = agents(1, tcp=True)
    with_names(network, bs0="own.invalid")
    (client,) = network.start(0, options=["--insecure"], env=resolver)
    assert [warning["kind"] for warning in client.status()["warnings"]] == ["loopback-address"]
    wait_until(lambda: "other machines cannot reach" in network.log(0))
