"""The `ddcbf-agent` command. Commands import what they need, so that --help stays quick."""

import functools
import json
import os
import shutil
import signal
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ddcbf_agent.capture import options as capture_options
from ddcbf_agent.support import command
from ddcbf_agent.support.errors import UserError, note, require, warn
from ddcbf_agent.support.files import read_limited, write_whole
from ddcbf_agent.support.limits import MAX_ACTOR_BYTES
from ddcbf_agent.support.outputs import claimed
from ddcbf_agent.support.toml_file import number_in

app = command.new_app("The base-station daemon.", "ddcbf-agent serve --bs 3")

NetworkFile = Annotated[
    Path | None, Option(help="Network file. Default: stations 0 to 6 on loopback.")
]


@command.subcommand(app, "serve", "ddcbf-agent serve --bs 3 --network network.toml")
def serve(
    bs: Annotated[int, Option(help="This station's id.")],
    network: NetworkFile = None,
    actor: Annotated[
        Path | None, Option(help="Actor file; SIGHUP reloads it. Default: the shipped actor.")
    ] = None,
    precoder: Annotated[
        str | None,
        Option(metavar="SPEC", help="Your own: FILE.py:NAME, MODULE:NAME or FILE.onnx."),
    ] = None,
    budget_ms: Annotated[
        float, Option(help="Reply with the fallback when the actor would take longer.")
    ] = 2.0,
    record: Annotated[
        Path | None, Option(help="Log requests and decisions in this folder.")
    ] = None,
    record_max_mb: Annotated[
        float, Option(help="Stop logging when this station's logs reach this size.")
    ] = 1024.0,
    metrics_port: Annotated[
        int | None, Option(min=1, max=65535, help="Serve Prometheus metrics on this port.")
    ] = None,
    metrics_host: Annotated[str, Option(help="Address for the metrics.")] = "127.0.0.1",
    cpu: Annotated[int | None, Option(help="Pin the serving thread to this core.")] = None,
    threads: Annotated[
        int, Option(min=1, max=256, help="Spread soundings and subbands over this many cores.")
    ] = 1,
    spin: Annotated[bool, Option("--spin", help="Busy-poll; needs a dedicated core.")] = False,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow listening beyond loopback without keys.")
    ] = False,
    group_access: Annotated[
        bool, Option("--group-access", help="The agent's group may use an ipc radio endpoint too.")
    ] = False,
    parent: Annotated[int | None, Option(hidden=True)] = None,
) -> None:
    """Answer a radio's slot requests with beams, until SIGTERM or SIGINT."""
    for number in (signal.SIGTERM, signal.SIGINT):
        # Nothing is open yet, and an exception could be swallowed by the import that it lands in.
        signal.signal(number, lambda *_: os._exit(0))
    from ddcbf_agent.daemon.server import Daemon, Options
    from ddcbf_agent.protocol.network import load_network

    options = Options(
        actor=actor,
        precoder=precoder,
        budget_ms=number_in(budget_ms, "--budget-ms", 1e-6, 1e9),
        insecure=insecure,
        metrics_port=metrics_port,
        metrics_host=metrics_host,
        record=record,
        record_max_mb=number_in(record_max_mb, "--record-max-mb", 1e-3, 1e9),
        cpu=cpu,
        spin=spin,
        threads=threads,
        group_access=group_access,
        parent=parent,
    )
    Daemon(load_network(network), bs, options).run()


@command.subcommand(app, "status", "ddcbf-agent status --bs 3")
def status(
    bs: Annotated[int | None, Option(help="One station. Default: the whole network.")] = None,
    network: NetworkFile = None,
    key: Annotated[
        Path | None, Option(help="A key file listed in radio_keys. Default: each station's own.")
    ] = None,
    timeout_s: Annotated[float, Option(help="How long to wait for a reply.")] = 1.0,
    as_json: command.AsJson = False,
    live: Annotated[bool, Option("--watch", help="Ask again and again, until Ctrl-C.")] = False,
    every_s: Annotated[float, Option(help="The time between views of --watch.")] = 1.0,
) -> None:
    """Ask agents how they are. The exit status is 1 if any does not answer."""
    from ddcbf_agent.daemon.watching.overview import ask_all, status_table, warning_lines, watch
    from ddcbf_agent.protocol.network import load_network

    ids = list(load_network(network).sites) if bs is None else [bs]
    ask = functools.partial(
        ask_all, ids, network, key, number_in(timeout_s, "--timeout-s", 1e-3, 3600)
    )
    if live:
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a script's job starts without
        watch(ask, number_in(every_s, "--every-s", 0.05, 3600), as_json)
        return
    statuses = ask()
    if bs is None:
        print(json.dumps(statuses) if as_json else status_table(statuses))
    for line in warning_lines(statuses):
        warn(line)
    for each in statuses:
        if not each["ready"]:
            raise UserError(f"station {each['bs']}: {each['problem']}")
    if bs is not None:
        print(json.dumps(statuses[0]) if as_json else status_table(statuses))


@command.subcommand(app, "feed", "tcpdump -i lo -U -w - udp | ddcbf-agent feed - --bs 0")
def feed(
    capture: Annotated[Path, Argument(help="A pcap or pcapng file, or - for a live pipe.")],
    bs: Annotated[int, Option(help="The station whose agent gets the soundings.")],
    network: NetworkFile = None,
    gain_db: capture_options.GainDb = None,
    scs_khz: capture_options.ScsKhz = None,
    cell: capture_options.Cell = 0,
    id_offset: Annotated[
        int, Option(min=0, max=2**52, help="Add this to each RNTI, for network-wide ids.")
    ] = 0,
    key: Annotated[
        Path | None, Option(help="A key file listed in radio_keys. Default: the station's own.")
    ] = None,
) -> None:
    """Send OpenAirInterface's captured SRS reports to a running agent, as soundings."""
    from ddcbf_agent.capture.soundings import Assumptions, Capture
    from ddcbf_agent.protocol.client import Client
    from ddcbf_agent.protocol.network import load_network

    settings = load_network(network)
    clock = settings.clock
    if scs_khz is None and clock.slot_ms in (1, 0.5, 0.25, 0.125):
        scs_khz = round(15 / clock.slot_ms)
    assumed = Assumptions.of(gain_db, scs_khz, cell, (settings.power_dbm, settings.noise_dbm))
    reports = Capture(capture, assumed)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with Client.for_station(bs, network, timeout_s=10, key_file=key) as client:
        note(str(assumed))
        with suppress(KeyboardInterrupt):  # the usual end of a live pipe
            for fields in reports.soundings():
                users = [rnti + id_offset for rnti in fields["users"]]
                slot = fields["slot"] % (clock.slot_wrap or assumed.slot_wrap)
                client.ask(fields | {"slot": slot, "users": users})
    print(f"fed {reports.summary()}")


@command.subcommand(app, "keygen", "ddcbf-agent keygen bs3.key")
def keygen(out: Annotated[Path, Argument(help="The secret key file to write.")]) -> None:
    """Make a key pair, and print its public key for the network file."""
    from ddcbf_agent.protocol.keys import generate_key

    print(generate_key(out).public)


@command.subcommand(app, "seal", "ddcbf-agent seal edited.onnx")
def seal(
    actor: Annotated[Path, Argument(help="An actor file that you changed on purpose.")],
) -> None:
    """Check an edited actor on an example, and seal it so that it is served."""
    from ddcbf_agent.actors.actor import ACTOR_FILE, unsaved_actor
    from ddcbf_agent.actors.seal import is_intact, resealed
    from ddcbf_agent.actors.warm_up import warm_policy

    if is_intact(content := read_limited(actor, "actor", MAX_ACTOR_BYTES)):
        print(f"the seal of {actor} is intact, so it stays as it is")
        return
    warm_policy(unsaved_actor(actor, content := resealed(content)), 0)
    with claimed(actor, ACTOR_FILE, force=True):
        write_whole(actor, content)
    print(f"sealed {actor}")


@command.subcommand(app, "files", "ddcbf-agent files glue")
def files(folder: Annotated[Path, Argument(help="A new folder.")]) -> None:
    """Write the C and MATLAB clients and the systemd unit that came with this release."""
    require(not folder.exists(), f"{folder} exists already; name a new folder")
    package = Path(__file__).parent
    tools = package / "tools" if (package / "tools").is_dir() else package.parents[1] / "tools"
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        shutil.copytree(tools / "clients", whole := Path(scratch, "clients"))
        shutil.copy(tools / "ddcbf-agent@.service", whole)
        whole.rename(folder)
    print(f"wrote {folder}")


def main() -> None:
    command.run(app)
