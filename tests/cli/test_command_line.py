"""What a user sees of a job: statuses, messages, files, and the Python call."""

import contextlib
import json
import os
import pty
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest

from acecli import InputError, run
from acecli.deck import load
from acecli.job.results import as_json
from tests.helpers import FCC, MPIEXEC, ROOT, acecli, changed, command, crystal, run_deck, si2, write_deck
from tests.mishaps import meeting, outcome

TINY = si2("PBE0", 2.0)
pytestmark = pytest.mark.filterwarnings("ignore:.*too low")


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_a_run_writes_what_it_shows_and_its_deck_runs_again(tmp_path):
    done = acecli("run", write_deck(tmp_path, TINY, "si.toml"), "--set", "output.forces=true", cwd=tmp_path)
    out = tmp_path / "si.out"
    assert (done.returncode, done.stderr) == (0, "")
    assert {path.name for path in out.iterdir()} == {"run.log", "scf.csv", "results.json", "checkpoint.h5"}
    assert done.stdout == (out / "run.log").read_text() and "\x1b" not in done.stdout
    results = strict_json(out / "results.json")
    heading, *_, last = (out / "scf.csv").read_text().splitlines()
    assert heading == "outer,inner,total_ha,exact_exchange_ha,gap_ev,residual,seconds"
    assert float(last.split(",")[2]) == pytest.approx(results["energies_ha"]["total"], abs=1e-11)
    again = run_deck(tmp_path / "again", results["deck"])
    assert again["deck"] == results["deck"]
    assert again["energies_ha"] == pytest.approx(results["energies_ha"], abs=1e-4)
    assert again["energies_ha"]["total"] == pytest.approx(results["energies_ha"]["total"], abs=1e-8)


def test_every_file_and_key_is_documented_and_set_aside(tmp_path):
    output = {"forces": True, "stress": True, "dos": True, "density": True, "orbitals": [1]}
    deck = si2("LDA", 2.0, output=output, relax={"fmax": 0.1}, bands={"path": "GX", "points": 2})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = run(changed(deck, electrons={"magnetization": 0}), tmp_path)
        names = {path.name for path in tmp_path.iterdir()}
        unfinished = run(si2("LDA", 2.0, scf={"max_inner": 1}), tmp_path)
    assert results["converged"]
    assert {path.name for path in (tmp_path / "previous-1").iterdir()} == names
    keys = [*results, *unfinished]
    for table in ("energies_ha", "relaxation", "bands", "dos"):
        keys += results[table]
    manual = (ROOT / "docs/output.md").read_text()
    files = [re.sub(r"orbital_\d.*", "orbital_N.cube", name) for name in names]
    assert [name for name in (*keys, *files) if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("ranks", [None, 3])
def test_bad_input_is_reported_once(tmp_path, ranks):
    done = acecli("run", write_deck(tmp_path, TINY), "--set", "basis.ecutt=3", ranks=ranks, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("ecutt") == 1 and "Traceback" not in done.stderr
    assert not (tmp_path / "deck.out").exists()


@pytest.mark.parametrize("arguments", [[], ["run"], ["run", "x", "--threads", "0"], ["check", "x", "-n", "two"]])
def test_bad_usage(arguments):
    done = acecli(*arguments)
    assert done.returncode == 2 and "usage:" in done.stderr


def test_an_unconverged_run_says_so_even_when_quiet(tmp_path):
    done = acecli("run", write_deck(tmp_path, TINY), "--quiet", "--set", "scf.max_outer=1", ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (3, "")
    assert done.stderr.count("raise scf.max_outer") == 1
    results = strict_json(tmp_path / "deck.out/results.json")
    assert results["converged"] is False and results["last_iteration"]["residual"] > 1e-7
    assert [results[key] for key in ("energies_ha", "gap_ev", "homo_ev", "eigenvalues_ev")] == [None] * 4
    assert "NOT CONVERGED" in (tmp_path / "deck.out/run.log").read_text()


@pytest.mark.parametrize("functional", ["PBE", "HSE06"])
def test_a_gapless_cell_with_fixed_occupations_is_noticed(functional):
    """Aluminium at Γ alone: the last electrons fill a part of a degenerate level."""
    sites = [["Al", 0.0, 0.0, 0.0]] + [["Al", *site] for site in FCC]
    with pytest.warns(Warning, match="set electrons.smearing.*refine basis.kpoints"):
        run(changed(crystal(7.65, sites, 3.0, functional), scf={"max_outer": 15, "max_inner": 25}))


@pytest.mark.parametrize(
    ("mishap", "ranks", "rank", "words"),
    [
        ("fault", 2, 1, "ZeroDivisionError: planted"),
        ("memory", 2, 0, "Out of memory"),
        ("nan", 2, 0, "broke down numerically"),
        ("nan", None, 0, "broke down numerically"),
    ],
)
def test_one_ranks_failure_ends_the_job(tmp_path, mishap, ranks, rank, words):
    write_deck(tmp_path, TINY)
    with meeting(mishap, tmp_path, "--quiet", ranks=ranks, rank=rank, iteration=2) as process:
        done = outcome(process)
    assert done.returncode == 1 and words in done.stderr
    assert ("Traceback" in done.stderr) == (mishap == "fault")
    if rank == 0:
        results = strict_json(tmp_path / "out/results.json")
        assert results["converged"] is False and words in results["message"]


def test_a_scripts_failure_on_one_rank_ends_the_others():
    script = "import acecli.parallel.mpi as m; world = m.world(); 1 / world.rank; world.allgather(0)"
    call = [MPIEXEC, "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(call, capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 1 and "ZeroDivisionError" in done.stderr


def test_nan_never_passes_for_a_result():
    found = as_json({"converged": True, "forces_ha_per_bohr": np.array([[0.5, np.nan]]), "gap_ev": np.float32(1)})
    assert found["converged"] is False and "forces_ha_per_bohr" in found["message"]
    assert json.dumps([found["forces_ha_per_bohr"], found["gap_ev"]]) == "[[[0.5, null]], 1.0]"


@pytest.mark.parametrize(
    ("launcher", "fix"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "2", "MPI4PY_LIBMPI": f"{sys.prefix}/lib"}, "MPI4PY_LIBMPI="),
        ({"SLURM_STEP_NUM_TASKS": "2"}, "--mpi=pmi2"),
    ],
)
def test_a_foreign_launcher_is_explained(tmp_path, launcher, fix):
    done = acecli("run", write_deck(tmp_path, TINY), cwd=tmp_path, env=launcher)
    assert done.returncode == 1 and "started 2 processes" in done.stderr and fix in done.stderr
    assert not (tmp_path / "deck.out").exists()


def test_earlier_results_are_kept_and_other_files_left(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for ecut in (2.0, 2.1, 2.2):
        run(si2("PBE", ecut), tmp_path)
    folders = [tmp_path / "previous-1", tmp_path / "previous-2", tmp_path]
    assert [strict_json(folder / "results.json")["deck"]["basis"]["ecut"] for folder in folders] == [2.0, 2.1, 2.2]
    assert "previous-2" in (tmp_path / "run.log").read_text()
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["results.json", "run.log", "checkpoint.h5", "density.cube"])
def test_someone_elses_file_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name}, which acecli did not write"):
        run(TINY, tmp_path)
    with pytest.raises(InputError, match="it is a file"):
        run(TINY, tmp_path / name)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


def test_a_closed_pipe_does_not_end_a_run(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    for name in ("run", "check"):
        call = command(name, write_deck(tmp_path, TINY))
        done = subprocess.run(call, stdout=writer, stderr=subprocess.PIPE, cwd=tmp_path, timeout=300, check=False)
        assert (done.returncode, done.stderr) == (0, b"")
    os.close(writer)
    assert strict_json(tmp_path / "deck.out/results.json")["converged"]


def test_an_ascii_locale(tmp_path):
    env = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = acecli("run", write_deck(tmp_path, TINY | {"title": "Γ, 5 Å, 硅"}), cwd=tmp_path, env=env)
    assert done.returncode == 0 and "Gamma, 5 A, \\u7845" in done.stdout
    assert "Γ, 5 Å, 硅" in (tmp_path / "deck.out/run.log").read_text(encoding="utf-8")


def test_a_terminal_gets_a_bar_that_stays_out_of_the_log(tmp_path):
    ours, theirs = pty.openpty()
    call, shown = command("run", write_deck(tmp_path, TINY)), b""
    with subprocess.Popen(call, stdout=theirs, stderr=theirs, cwd=tmp_path, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
            while piece := terminal.read(4096):
                shown += piece
    assert b"100%" in shown
    left = re.sub(rb"[^\n]*\r\x1b\[K", b"", shown).replace(b"\r\n", b"\n")
    assert left == (tmp_path / "deck.out/run.log").read_bytes()


def test_check_prints_a_deck_and_the_sizes_of_the_run(tmp_path):
    deck = si2("HSE06", 3.0, basis={"kpoints": [2, 2, 2]})
    done = acecli("check", write_deck(tmp_path, deck), "-n", 3, "--set", "basis.ecut=2", cwd=tmp_path)
    assert done.returncode == 0 and [path.name for path in tmp_path.iterdir()] == ["deck.toml"]
    (tmp_path / "printed.toml").write_text(done.stdout)
    results = run(tmp_path / "deck.toml", overrides=["basis.ecut=2"])
    assert load(tmp_path / "printed.toml").resolved == results["deck"]
    assert re.search(rf"Plane waves +{results['plane_waves'][0]} ", done.stdout)
    assert f"{len(results['kpoints'])} irreducible" in done.stdout
    assert " x ".join(map(str, results["fft_grid"])) in done.stdout
    assert re.search(r"Peak memory per rank +\d+ MB", done.stdout)


def test_info():
    done = acecli("info")
    assert done.returncode == 0
    for pattern in (r"LibXC +\d+\.\d+", r"BLAS +\w", r"MPI +MPICH \d", r"Exchange kernel +(avx|portable|numpy)"):
        assert re.search(pattern, done.stdout)


def test_the_python_call_is_silent_and_writes_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    assert run(TINY)["converged"]
    with pytest.warns(RuntimeWarning, match="Not converged"):
        assert run(TINY, overrides=["scf.max_outer=1"])["converged"] is False
    with pytest.raises(InputError, match="needs `output`"):
        run(TINY, restart=True)
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")


def test_start_up_imports_little(tmp_path):
    def imported(*arguments):
        stderr = acecli(*arguments, cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
        return {line.split("|")[-1].strip() for line in stderr.splitlines()}

    assert "numpy" not in imported("--version")
    modules = imported("run", write_deck(tmp_path, TINY))
    assert "numpy" in modules and not modules & {"mpi4py", "matplotlib"}


def test_the_log_marks_every_gap_but_the_final_one(tmp_path):
    results = run_deck(tmp_path, TINY)
    log = (tmp_path / "out/run.log").read_text()
    *earlier, last = re.findall(r"(?m)^ +\d+ +\d+  (\w+) .* (\S+) +\S+ +\S+$", log)
    assert "exact" in dict(earlier) and all(gap.startswith("~") for _, gap in earlier)
    assert float(last[1]) == pytest.approx(results["mesh_gap_ev"], abs=1e-4) and "at most" not in log


def test_the_log_says_when_the_cutoff_is_low(tmp_path):
    for ecut, low in ((4.0, True), (15.0, False)):
        run_deck(tmp_path / str(ecut), si2("LDA", ecut=ecut))
        assert ("(Si 15 Ha)" in (tmp_path / str(ecut) / "out" / "run.log").read_text()) == low


def test_the_log_names_what_ran_and_its_tables_fit_a_terminal(tmp_path):
    electrons = {"initial_moments": [1, 1], "smearing": "gaussian", "smearing_width": 0.02}
    output = {"forces": True, "stress": True}
    deck = si2("PBE0", 1.5, electrons=electrons, exchange={"ace": False}, scf={"tolerance": "1e-3 Ha"}, output=output)
    run(deck, tmp_path)
    setup, tables = (tmp_path / "run.log").read_text().split("\nouter inner")
    assert re.search(r"SCF +paper, without ACE", setup)
    assert all(title in tables for title in ("Levels", "Forces", "Stress", "Magnetic moments"))
    assert [line for line in tables.splitlines() if len(line) > 80 and not line.startswith("Warning")] == []


def test_a_disk_that_fills_with_cube_files_keeps_the_results(tmp_path):
    write_deck(tmp_path, si2("LDA", 2.0, basis={"fft_grid": 12}, output={"density": True, "checkpoint": False}))
    with meeting("full", tmp_path, "--quiet", iteration=1) as process:
        done = outcome(process)
    assert done.returncode == 3 and "density.cube could not be written" in done.stderr
    results = strict_json(tmp_path / "out/results.json")
    assert results["converged"] is False and results["energies_ha"]["total"] < -6
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"run.log", "scf.csv", "results.json"}


def test_the_results_are_on_the_disk_before_the_cube_files_are_begun(tmp_path, monkeypatch):
    def killed(*_):
        seen.append(strict_json(tmp_path / "results.json"))
        raise MemoryError

    seen = []
    monkeypatch.setattr("acecli.job.properties.cubes.cube_text", killed)
    with pytest.raises(MemoryError):
        run(si2("LDA", 2.0, output={"density": True}), tmp_path)
    for results in (*seen, strict_json(tmp_path / "results.json")):
        assert results["converged"] is False and results["energies_ha"]["total"] < -6
    assert seen
