"""`acecli pseudos`, against a server on loopback, and the family that it installs. The table is a made-up one."""

import base64
import os
import signal
import subprocess
import sys
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

from acecli.cli.main import main
from acecli.deck import load as load_deck
from acecli.errors import InputError
from acecli.io.pseudo import families, hinted_cutoff, install, load_pseudopotential, pseudopotential_warnings, sources
from acecli.io.pseudo.families import DOJO, DOJO_STRINGENT, data_folder
from acecli.xc.functional import resolve_functional
from tests.helpers import si2
from tests.pseudo_files import LINEAR, STAND_IN_HINTS, stand_in_family, upf_text

FILES = sorted(f"{symbol}.upf" for symbol in STAND_IN_HINTS)
BOTH_TABLES = sorted([*FILES, "H.upf", "Si.upf"])


class Handler(BaseHTTPRequestHandler):
    """Serves `server.root`. For O.upf, `server.fault` may hold up or spoil the data, and `server.refusals`
    has the status and the Retry-After of the next answers.
    """

    def do_GET(self):
        path = self.server.root / self.path.lstrip("/").partition("?")[0]
        self.server.asked.append(path.name)
        self.server.login = self.headers.get("Authorization")
        if path.name == "O.upf" and self.server.refusals:
            status, retry_after = self.server.refusals.pop(0)
            self.send_response(status)
            if retry_after:
                self.send_header("Retry-After", retry_after)
            return self.end_headers()
        if not path.is_file():
            return self.send_error(404)
        data = path.read_bytes()
        self.send_response(200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(self.server.fault(data) if path.name == "O.upf" else data)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.root = stand_in_family(tmp_path, monkeypatch, install=False)
        server.asked = []
        server.fault = bytes
        server.refusals = []
        server.pauses = []
        monkeypatch.setattr(sources, "time", SimpleNamespace(sleep=server.pauses.append))
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(install, "PUBLIC_SOURCE", server.url)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def pseudos(capsys, monkeypatch):
    """The command in this process. Returns its status and all that it printed."""
    monkeypatch.setattr("acecli.cli.process.prepare", lambda: None)
    monkeypatch.setattr("acecli.cli.terminal.accept_any_text", lambda: None)
    return lambda *arguments: (main(["pseudos", *map(str, arguments)]), "".join(capsys.readouterr()))


def start_install(url):
    """The command in a process of its own, with the made-up table."""
    code = (
        "import pathlib, sys; from acecli.io.pseudo import families; from acecli.cli.main import main;"
        "families.INDEX_FOLDER = pathlib.Path(sys.argv[1]); sys.exit(main(sys.argv[2:]))"
    )
    call = [sys.executable, "-c", code, families.INDEX_FOLDER, "pseudos", "install", "dojo-pbe", "--from", url]
    return subprocess.Popen(call, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def load(symbol, choice=None, family="dojo-pbe", directory=None):
    return load_pseudopotential(symbol, choice, family, directory, Path.cwd())


def whole(tables=DOJO.tables):
    """Whether the data folder holds these tables, and nothing else."""
    members = [member for table in tables for member in table.members().values()]
    expected = {*(table.folder for table in tables), *(member.path for member in members)}
    return set(data_folder().rglob("*")) == expected and all(member.is_sound() for member in members)


def test_the_shipped_table():
    members = DOJO.members()
    assert len(members) == len({member.sha256 for member in members.values()}) == 72
    assert all(member.hints.low < member.hints.normal < member.hints.high for member in members.values())
    assert (members["Si"].hints, members["Mg"].choice) == ((14, 18, 24), "q10")
    relativistic = DOJO.members(spin_orbit=True)
    assert set(members) - set(relativistic) == {"La", "Lu"} and len(relativistic) == 70
    assert all(member.choice == members[symbol].choice for symbol, member in relativistic.items())


def test_a_whole_download_and_a_repair(server, pseudos):
    assert "not installed" in pseudos("list")[1]
    with pytest.raises(InputError, match=r"not installed.*acecli pseudos install dojo-pbe"):
        load("Si")
    assert pseudos("install", "dojo-pbe")[0] == 0 and whole() and sorted(server.asked) == BOTH_TABLES
    assert "dojo-pbe installed" in " ".join(pseudos("list")[1].split())
    assert (
        DOJO.scalar.folder / "O.upf"
    ).stat().st_mode == DOJO.scalar.index.stat().st_mode  # a group can share the folder
    assert "already installed" in pseudos("install", "dojo-pbe")[1] and len(server.asked) == len(BOTH_TABLES)

    (DOJO.scalar.folder / "Si.upf").write_text(upf_text("Si", r=LINEAR).replace("3E-01", "4E-01", 1))
    with pytest.raises(InputError, match=r"Si\.upf is missing, unreadable or damaged"):
        load("Si")
    assert "replaces Si.upf" in pseudos("list")[1]
    assert pseudos("install", "dojo-pbe", "--from", f"{server.url}/{DOJO.scalar.folder_name}/")[0] == 0
    assert whole() and server.asked[len(BOTH_TABLES) :] == ["Si.upf"]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(lambda data: data.replace(b"1", b"2", 1), ("checksum",)), (lambda data: data[:999], ("cut off", "checksum"))],
    ids=["damaged", "cut off"],  # before version 2, urllib3 lets a short body pass, and the checksum catches it
)
def test_a_bad_download_names_the_file_and_keeps_the_good_ones(server, pseudos, fault, cause):
    server.fault = fault
    status, text = pseudos("install", "dojo-pbe", "--from", server.url)
    assert status == 1 and "O.upf could not be downloaded" in text and any(words in text for words in cause)
    assert not DOJO.is_installed() and "is kept (1 file)" in text

    server.fault = lambda data: fault(data) if server.asked.count("O.upf") == sources.ATTEMPTS + 1 else data
    assert pseudos("install", "dojo-pbe", "--from", server.url)[0] == 0 and whole()  # a single mishap is tried again
    assert server.asked.count("H.upf") == 2  # once for each table


def test_the_stringent_family(tmp_path, monkeypatch, pseudos):
    scalar, relativistic = (table.members() for table in DOJO_STRINGENT.tables)
    assert len(scalar) == len(relativistic) == 72
    assert (scalar["Ga"].valence, scalar["Ga"].hints, scalar["As"].valence) == (21, (53, 57, 61), 23)
    assert all(member.choice == scalar[symbol].choice for symbol, member in relativistic.items())

    stand_in_family(tmp_path, monkeypatch)
    source = stand_in_family(tmp_path, monkeypatch, False, {"Si": (4, 6, 7)}, DOJO_STRINGENT)
    deck = si2(ecut="normal", pseudopotentials={"family": "dojo-pbe-stringent"})
    with pytest.raises(InputError, match=r"not installed.*install dojo-pbe-stringent"):
        load_deck(deck)
    assert "dojo-pbe-stringent not installed" in " ".join(pseudos("list")[1].split())
    assert pseudos("install", "dojo-pbe-stringent", "--from", source)[0] == 0
    assert whole(DOJO.tables + DOJO_STRINGENT.tables)
    assert [line.split()[0] for line in pseudos("list")[1].splitlines() if "not installed" in line] == ["jth-pbe"]
    problem = load_deck(deck).problem
    assert (problem.pseudopotentials["Si"].family, problem.basis.ecut) == ("dojo-pbe-stringent", 6)


def test_a_busy_server_is_given_the_time_that_it_asks_for(server, pseudos):
    server.refusals = [(429, "7"), (503, None), (429, formatdate(time.time() + 500, usegmt=True)), (429, "soon")]
    status, text = pseudos("install", "dojo-pbe")
    assert status == 0 and whole() and "status 429. Trying again in 7 s" in text
    assert server.pauses == [7, 2, pytest.approx(400, abs=100), 8]


@pytest.mark.parametrize(("refusal", "words"), [((429, "3600"), "in 60 minutes"), ((403, None), "status 403")])
def test_a_refusal_that_will_last_is_not_waited_for(server, pseudos, refusal, words):
    server.refusals = [refusal]
    status, text = pseudos("install", "dojo-pbe")
    assert status == 1 and words in text and server.pauses == []
    assert pseudos("install", "dojo-pbe")[0] == 0 and whole() and server.asked[:3] == ["H.upf", "O.upf", "O.upf"]


def test_a_password_is_sent_but_never_printed(server, pseudos):
    host = server.url.removeprefix("http://")
    server.refusals = [(503, None), (401, None)]
    status, text = pseudos("install", "dojo-pbe", "--from", f"http://ada:s3cret@{host}?token=s3cret")
    assert status == 1 and f"http://***@{host}/" in text and "s3cret" not in text
    assert server.login == "Basic " + base64.b64encode(b"ada:s3cret").decode()
    for address in (f"ftp://ada:s3cret@{host}", f"ada:s3cret@{host}/tables", f"htp://s3cret@{host}"):
        for arguments in (("dojo-pbe", "--from", address), (address,)):
            status, text = pseudos("install", *arguments)
            assert status == 2 and "s3cret" not in text
    assert sources.without_secrets(f"http://ada:s3/c@ret@{host}/a") == f"http://***@{host}/a"
    assert sources.without_secrets(f"{server.url}/tables@v1/a") == f"{server.url}/tables@v1/a"


def test_a_bad_path_to_the_certificates_is_named(server, pseudos, monkeypatch, tmp_path):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "gone.pem"))
    status, text = pseudos("install", "dojo-pbe", "--from", server.url.replace("http", "https"))
    assert status == 2 and f"REQUESTS_CA_BUNDLE is {tmp_path / 'gone.pem'}" in text and "ACECLI_DATA" not in text


def test_a_wrong_address_or_family(server, pseudos):
    status, text = pseudos("install", "dojo-pbe", "--from", f"{server.url}/elsewhere")
    assert status == 1 and "H.upf" in text and "status 404" in text
    assert [pseudos("install", name)[0] for name in ("sg15", "gth-lda")] == [2, 0] and not DOJO.is_installed()


def test_the_relativistic_table_is_added_to_an_installed_scalar_one(server, pseudos):
    relativistic = server.root / DOJO.relativistic.folder_name
    hidden = relativistic.rename(server.root / "hidden")
    for source in (server.url, server.root):
        status, text = pseudos("install", "dojo-pbe", "--from", source)
        assert status == 0 and "electrons.spin_orbit need it" in text and whole([DOJO.scalar])
    assert pseudos("install", "dojo-pbe")[0] == 1  # the usual source must have both
    assert "puts the fully relativistic table" in pseudos("list")[1]
    deck = si2(ecut="low", pseudopotentials={"family": "dojo-pbe"}, electrons={"spin_orbit": True})
    with pytest.raises(InputError, match=r"fully relativistic table.*install dojo-pbe` again"):
        load_deck(deck)

    hidden.rename(relativistic)
    (relativistic / "Si.upf").rename(hidden)
    assert pseudos("install", "dojo-pbe", "--from", server.url)[0] == 1 and not DOJO.is_installed(spin_orbit=True)
    hidden.rename(relativistic / "Si.upf")
    server.asked.clear()
    assert pseudos("install", "dojo-pbe")[0] == 0 and whole() and server.asked == ["Si.upf"]
    first = load_deck(deck)
    silicon, again = first.problem.pseudopotentials["Si"], load_deck(first.resolved).problem.pseudopotentials["Si"]
    assert silicon.has_spin_orbit and silicon.fingerprint == again.fingerprint != load("Si").fingerprint
    assert first.problem.basis.ecut == STAND_IN_HINTS["Si"][0]
    deck["structure"]["atoms"][1][0] = "O"
    with pytest.raises(InputError, match="no fully relativistic potential for O"):
        load_deck(deck)


def test_two_installs_at_once(server):
    both = threading.Barrier(2, timeout=60)
    server.fault = lambda data: (both.wait(), data)[1]
    installs = [start_install(server.url) for _ in range(2)]
    outputs = [process.communicate(timeout=120)[0] for process in installs]
    assert [process.returncode for process in installs] == [0, 0], outputs
    assert whole() and server.asked.count("O.upf") == 2


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_install(server, pseudos, monkeypatch, how):
    process = start_install(server.url)
    server.fault = lambda data: (process.send_signal(how), process.wait(60), b"")[2]
    text = process.communicate(timeout=120)[0]
    assert not DOJO.is_installed()
    if how == signal.SIGTERM:
        assert "interrupted at O.upf" in text and "is kept (1 file)" in text
    (data_folder() / ".installing-killed").mkdir()
    server.fault = bytes
    monkeypatch.setattr(install, "_ABANDONED", -1.0)
    assert pseudos("install", "dojo-pbe")[0] == 0 and whole()


def test_from_a_folder(tmp_path, monkeypatch, pseudos):
    source = stand_in_family(tmp_path, monkeypatch, install=False)
    oxygen = source / DOJO.scalar.folder_name / "O.upf"
    data = oxygen.read_bytes()
    for spoil, cause in ((oxygen.unlink, "is missing"), (lambda: oxygen.write_bytes(data[:-99]), "does not match")):
        spoil()
        status, text = pseudos("install", "dojo-pbe", "--from", source)
        assert status == 2 and f"O.upf {cause}" in text and os.listdir(data_folder()) == []
    assert pseudos("install", "dojo-pbe", "--from", tmp_path / "nowhere")[0] == 2
    oxygen.write_bytes(data.replace(b"\n", b"\r\n"))
    assert pseudos("install", "DOJO-PBE", "--from", source / DOJO.scalar.folder_name)[0] == 0 and whole([DOJO.scalar])
    renamed = (source / DOJO.relativistic.folder_name).rename(tmp_path / "copy")
    assert pseudos("install", "dojo-pbe", "--from", renamed)[0] == 0 and whole()
    monkeypatch.setenv("ACECLI_DATA", str(oxygen))
    assert "cannot be written" in pseudos("install", "dojo-pbe", "--from", source)[1]


def test_the_family_and_its_hints(tmp_path, monkeypatch):
    source = stand_in_family(tmp_path, monkeypatch) / DOJO.scalar.folder_name
    silicon, oxygen = load("Si"), load("O", "q6")
    assert silicon.family == "dojo-pbe" and hinted_cutoff([silicon, oxygen], "high") == STAND_IN_HINTS["O"][2]
    pbe, low = resolve_functional("PBE"), STAND_IN_HINTS["Si"][0]
    assert pseudopotential_warnings(silicon, pbe, low - 0.5) and not pseudopotential_warnings(silicon, pbe, low)

    (source / "Si.upf").write_text(upf_text("Si", r=LINEAR), encoding="utf-16", newline="\r\n")
    copy = load("Si", family="gth-pbe", directory=source)
    assert (copy.cutoff_hints, copy.family) == (STAND_IN_HINTS["Si"], None)
    (source / "Si.upf").write_text(upf_text("Si", "gth-lda", r=LINEAR))
    with pytest.raises(InputError, match="none for the potential of Si"):
        hinted_cutoff([oxygen, load("Si", directory=source)], "normal")
    for arguments, message in ((("Ce",), "no potential for Ce"), (("Si", "q12"), "only q4")):
        with pytest.raises(InputError, match=message):
            load(*arguments)
