"""Files and a fair scheduler, through `evaluate` and `run`, and the report that explains them."""

import base64
import json
import re

import numpy as np
import pytest
from helpers import cli, evaluate, gaussian, looped_rates, textbook_max_slnr

from ddcbf_agent import Station, UserError
from ddcbf_datasets import write_dataset

FTP = ["--traffic", "ftp", "--load-mbps"]


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    """Two sectors of four users on 11.52 MHz, for 1.3 s."""
    path = tmp_path_factory.mktemp("cells") / "a.h5"
    size = "--preset nr --cells 2 --antennas 8 --subbands 1 --slot-ms 10 --drops 2 --slots 130"
    cli("sim", "record", path, *size.split(), "--workers", 1)
    return path


def test_every_method_gives_a_lone_user_its_link_s_rate_and_sees_the_same_files(tmp_path):
    h = np.tile(3 * gaussian(0, 1, 1, 4), (3, 150, 1, 1))
    write_dataset(
        tmp_path / "a.h5", h, "drop,slot,user,antenna", power_dbm=30, noise_dbm=30, slot_ms=20
    )
    methods = ["--method", "mrt,rzf,scheduled,actor", "--subband-mhz", 10]
    rows = evaluate(tmp_path / "a.h5", *FTP, 20, *methods)
    capacity_mbps = 10 * np.log2(1 + (abs(h[0, 0]) ** 2).sum())
    for row in rows.values():
        assert row["user_mbps_mean"] == pytest.approx(capacity_mbps, rel=0.01)
        assert row["user_mbps_p5"] == pytest.approx(capacity_mbps, rel=0.01)
        assert row["busy_share"] == pytest.approx(rows["mrt"]["busy_share"], rel=0.01)
        low, high = row["busy_share_ci95"]
        assert 0 <= low < 20 / capacity_mbps < high <= 1


def test_throughput_falls_with_the_load_and_the_report_leads_with_that(cells, tmp_path):
    found = evaluate(cells, "--radio", "field", *FTP, "12,72", "--report", tmp_path / "r.html")
    assert list(found) == ["12", "72"] and list(found["12"]) == ["rzf", "scheduled", "actor"]
    for light, heavy in zip(*(rows.values() for rows in found.values())):
        assert light["user_mbps_mean"] > 1.2 * heavy["user_mbps_mean"] > heavy["user_mbps_p5"]
        assert light["busy_share"] < heavy["busy_share"]
    assert found["72"]["scheduled"]["user_mbps_mean"] > found["72"]["rzf"]["user_mbps_mean"]
    page = (tmp_path / "r.html").read_text()
    ratio = found["72"]["actor"]["user_mbps_mean"] / found["72"]["scheduled"]["user_mbps_mean"]
    assert f"{ratio:.2f} times as much as under scheduled RZF" in page
    first = re.search(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    assert b"load offered" in base64.b64decode(first[1]) and first.start() < page.index("<table>")


def test_files_go_through_the_link_level(cells):
    options = ["--soundings", *FTP, 30, "--method", "mslnr,actor"]
    ideal, coded = (evaluate(cells, *options, *more) for more in ([], ["--link-level"]))
    assert 0.4 < coded["actor"]["user_mbps_mean"] / ideal["actor"]["user_mbps_mean"] < 0.85
    assert 0 < coded["mslnr"]["throughput_mbps"] < 2 * 30 * 2
    # The outer loop needs some tens of blocks for each user, which a heavy load gives it.
    heavy = evaluate(
        cells, "--soundings", *FTP, 150, "--skip", 70, "--link-level", "--method", "actor"
    )
    assert 0.05 < heavy["actor"]["block_error_rate"] < 0.15


@pytest.mark.parametrize(
    ("how", "tolerance"), [(["--lockstep"], 1e-3), ([], 0.1), (["--in-turn"], 0.1)]
)
def test_daemons_with_all_the_time_give_the_users_what_stations_do(cells, how, tolerance):
    options = ["--radio", "field", "--method", "untrained", "--actor", "none", "--budget-ms", 1e5]
    found = json.loads(cli("sim", "run", cells, *FTP, 30, *options, "--json", *how))
    for key in ("user_mbps_mean", "busy_share"):
        assert found["actor"][key] == pytest.approx(found["untrained"][key], rel=tolerance)
    assert found["actor"]["round_trip_ms"] > 0


def test_what_cannot_be_played_says_why(cells):
    for options, words in [
        ([*FTP, 2], r"130 slots is too short.*at least 410 slots, or 4.1 s"),
        (["--traffic", "ftp"], "needs --load-mbps"),
        (["--load-mbps", 10], "needs --traffic ftp"),
        ([*FTP, "ten"], "write 30"),
        ([*FTP, 30, "--churn", 0.1], "leave out --churn"),
    ]:
        with pytest.raises(UserError, match=words):
            evaluate(cells, "--method", "rzf", *options)


def test_a_station_serves_a_user_who_comes_just_as_another_is_forgotten():
    station, slot = Station(0, "none", power_dbm=30, noise_dbm=30), 0
    for pause in range(60, 70):
        station.sound(slot, 9 * gaussian(0, 3, 1, 4, 1), range(3))
        for serve in [[pause % 3, (pause + 1) % 3], *[[(pause + 1) % 3]] * pause]:
            slot += 1
            assert all(station.decide(slot, serve=serve)[0].layers)


def test_the_report_s_users_and_methods_are_what_really_ran(tmp_path):
    h = gaussian(0, 1, 2, 4, 3) * np.where(np.arange(4) // 2 == [[0], [1]], 30, 10)[..., None]
    write_dataset(tmp_path / "a.h5", h, power_dbm=30, noise_dbm=30)

    def page(*options):
        evaluate(tmp_path / "a.h5", *options, "--report", tmp_path / "r.html", "--force")
        return (tmp_path / "r.html").read_text()

    w = [textbook_max_slnr(h[0, bs], [2 * bs, 2 * bs + 1], 1, 1) for bs in range(2)]
    rate = looped_rates(h[0], w)[0]
    leaked_db = [20 * np.log10(abs(h[0, k // 2, 0] @ w[k // 2][k % 2])) for k in (1, 2, 3)]
    worst = 1 + np.argmax(leaked_db)
    cells = ["0", "0", f"{rate:.1f}", f"{10 * np.log10(2**rate - 1):.1f}", "1.0", "50%"]
    row = "".join(f"<td>{cell}</td>" for cell in cells)
    assert f"{row}<td>{worst} (station {worst // 2}): {max(leaked_db):.0f} dB" in page(
        "--method", "mslnr"
    )
    assert "chosen by the trained actor (100%)" in page("--method", "actor")
    assert "pricing, which is not trained (100%)" in page("--method", "actor", "--actor", "none")
    on_soundings = page("--method", "actor", "--soundings")
    assert "the trained actor (100%)" in on_soundings and "helped to predict" in on_soundings
