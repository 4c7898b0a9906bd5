"""Every download here is from a folder, or from a server on 127.0.0.1."""

import errno
import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from evshare import EvshareError, compare, load_scenario
from evshare.data.acn import fetch
from evshare.data.acn.pinned_files import Source
from tests.helpers import MEASURED, needs_measured_data

pytestmark = pytest.mark.slow

CONTENT = b"1,2\n" * 1000


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        kind = self.path.split("/")[1]
        self.send_response(404 if kind == "missing" else 200)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write({"cut": CONTENT[:100], "wrong": CONTENT[::-1]}.get(kind, CONTENT))

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def kept(tmp_path, monkeypatch):
    monkeypatch.setenv("EVSHARE_DATA", str(tmp_path))
    return tmp_path / "acn-2019"


@pytest.fixture
def address(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(fetch, "SOURCES", {"a.csv": Source("", hashlib.sha256(CONTENT).hexdigest())})
    monkeypatch.setattr(fetch, "build_and_cache", dict)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(("kind", "message"), [("missing", "404"), ("cut", "was cut"), ("wrong", "checksum")])
def test_a_failed_download_is_one_line_and_keeps_nothing(cli, address, kept, kind, message):
    result = cli("download", "acn-2019", "--from", f"{address}/{kind}")
    assert result.exit_code == 1 and message in result.output and result.output.count("\n") == 1
    assert not list(kept.iterdir())
    assert "Please cite" in cli("download", "acn-2019", "--from", f"{address}/right").output
    assert (kept / "a.csv").read_bytes() == CONTENT


def test_a_full_disk_is_one_line_and_keeps_nothing(cli, address, kept, tmp_path, monkeypatch):
    def fill(_, target):
        with open(target, "wb") as file:
            file.write(CONTENT[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.csv").write_bytes(CONTENT)
    monkeypatch.setattr(fetch.shutil, "copyfile", fill)
    result = cli("download", "acn-2019", "--from", tmp_path)
    assert result.exit_code == 1 and "No space left" in result.output and result.output.count("\n") == 1
    assert not list(kept.iterdir())


def test_a_scenario_that_lacks_its_data_names_the_command():
    with pytest.raises(EvshareError, match="evshare download acn-2019"):
        load_scenario("acn-tou")


@needs_measured_data
def test_the_built_scenarios_have_the_reference_bounds(cli):
    assert cli("download", "acn-2019", "--from", MEASURED / "sources").exit_code == 0
    for name in ("acn-tou", "acn-tight"):
        reference = pd.read_csv(MEASURED / "acn-2019" / f"{name}-reference.csv").iloc[[0, 7]]
        result = compare(name, "offline", reference["episode"].tolist())
        assert result.lower_bound == pytest.approx(reference["lower_bound"].sum(), rel=0.01)
    profiles, vehicles = load_scenario("acn-paper"), load_scenario("acn-tou")
    kwh = sum(station.demand_kw.sum() for station in profiles.stations) / 6
    assert kwh == pytest.approx(vehicles.stays.kwh.sum(), rel=0.01)
    assert profiles.stations[1].battery == load_scenario("paper").stations[1].battery


@needs_measured_data
def test_acn_drivers_is_built_where_the_statements_are(cli, tmp_path):
    (folder := tmp_path / "without").mkdir()
    for name in set(fetch.SOURCES) - set(fetch.STATEMENTS):
        (folder / name).write_bytes((MEASURED / "sources" / name).read_bytes())
    assert cli("download", "acn-2019", "--from", folder).exit_code == 0 and load_scenario("acn-tou")
    with pytest.raises(EvshareError, match="evshare download"):
        load_scenario("acn-drivers")
    cli("download", "acn-2019", "--from", MEASURED / "sources")
    built, given = (
        load_scenario(each).stays for each in ("acn-drivers", MEASURED / "acn-2019/acn-drivers.toml")
    )
    for key, column in built._asdict().items():
        assert column.sum() == pytest.approx(getattr(given, key).sum(), rel=1e-5), key
