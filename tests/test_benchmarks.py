"""The measuring apparatus in benchmarks/. Its verdicts are tested on made-up times, never on real ones."""

import argparse
import csv
import importlib
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT

from acecli.deck import load
from acecli.deck.pwx import convert

BENCHMARKS = ROOT / "benchmarks"
sys.path.insert(0, str(BENCHMARKS))
bench, machine, model, plan, pwx, records, verdicts = map(
    importlib.import_module, ("bench", "machine", "model", "plan", "pwx", "records", "verdicts")
)
sys.path.remove(str(BENCHMARKS))
Run, SI64, SI216 = plan.Run, plan.SI64, plan.SI216


def script(name, work, *arguments):
    """The quick form, on a PATH that has no pw.x."""
    command = [sys.executable, str(BENCHMARKS / name), "--quick", "--work", str(work), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PATH": str(work)}, timeout=300)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def sample(seconds, **changes):
    cost = {"seconds": seconds, "cpu_seconds": seconds, "memory_mb": 100.0, "solves": [10]}
    return cost | {"total_ha": -250.0, "gap_ev": 1.5, "grid": [45, 45, 45], "atoms": 64} | changes


def judged(row, samples):
    rows = {row: plan.rows(["MPICH"], False)[row]}
    summary = verdicts.summarise(rows[row], {run.key: made for run, made in samples.items()}, {})
    return [(target.value, target.verdict) for target in verdicts.targets(rows, summary)]


@pytest.mark.parametrize("name", plan.SPEEDUPS)
def test_pwx_is_given_the_physics_of_the_deck(name, tmp_path):
    runner = bench.Runner(tmp_path, quick=False, keep_blas=True)
    deck, text = load(records.DECKS / f"{name}.toml"), runner.pwx_input(Run(name, "pw.x"))
    assert "conv_thr = 1e-06" in text and "diago_full_acc" not in text and "ecutfock" not in text
    pwx.write_input(deck, text, tmp_path)
    (tmp_path / "back.toml").write_text(convert(tmp_path / "pw.in").text(), encoding="utf-8")
    ours, theirs = deck.problem, load(tmp_path / "back.toml").problem
    assert (theirs.basis.ecut, theirs.basis.kpoints) == (ours.basis.ecut, ours.basis.kpoints)
    assert (theirs.electrons, theirs.exchange) == (ours.electrons, ours.exchange)
    assert theirs.functional.fraction == ours.functional.fraction
    assert theirs.valences == ours.valences
    assert np.allclose(theirs.structure.cell, ours.structure.cell)
    assert np.allclose(theirs.structure.positions, ours.structure.positions)
    if "hse" in name:
        assert all(n % 2 for n in theirs.basis.fft_grid)


def test_ecutfock_is_a_multiple_of_ecutwfc_in_rydberg():
    assert "ecutfock = 15.0\n" in pwx.input_text(load(records.DECKS / f"{SI64}.toml"), None, 1.5, tight=False)


def test_speed_ups_are_of_medians_and_a_missing_run_never_passes():
    samples = {
        Run(SI64): [sample(100.0), sample(20.0, total_ha=-250.0 + 64 * 2e-7), sample(19.0, gap_ev=1.501)],
        plan.tight(Run(SI64)): [sample(50.0)],
        Run(SI64, "pw.x"): [sample(220.0)],
        Run(SI64, "pw.x", 2): [sample(70.0)],
    }
    errors = [(pytest.approx(2e-7), "MISS"), (pytest.approx(1.0), "pass")]
    assert judged(SI64, samples) == [(11.0, "pass"), (3.5, "MISS"), (None, "not measured"), *errors]


@pytest.mark.parametrize(
    ("value", "relation", "bound", "shown"),
    [
        (1.5987, "≥", 1.6, ["1.599", "≥ 1.6", "MISS"]),
        (40.002, "≤", 40, ["40.002", "≤ 40", "MISS"]),
        (1.02e-7, "≤", 1e-7, ["1.02e-07", "≤ 1e-07", "MISS"]),
        (3.2112, "≤", 3.2107, ["3.2112", "≤ 3.2107", "MISS"]),
        (1.4612, "≥", 1.8, ["1.46", "≥ 1.8", "MISS"]),
        (1.6012, "≥", 1.6, ["1.60", "≥ 1.6", "pass"]),
        (None, "≥", 1.6, ["–", "≥ 1.6", "not measured"]),
    ],
)
def test_a_near_miss_is_not_rounded_into_a_pass(value, relation, bound, shown):
    [row] = verdicts.target_table([verdicts.Target(SI64, "Anything", value, relation, bound)])
    assert [row["Measured"], row["Target"], row["Verdict"]] == shown


def test_an_error_needs_a_tight_run_on_the_same_grid():
    samples = {Run(SI64): [sample(20.0)], plan.tight(Run(SI64)): [sample(50.0, grid=[48, 48, 48])]}
    assert judged(SI64, samples)[-1] == (None, "not measured")


@pytest.mark.parametrize(("seconds", "verdict"), [(49.0, "pass"), (50.0, "MISS")])  # (216/64)³ ln 216 / ln 64 = 49.7
def test_growth_and_memory_of_si216(seconds, verdict):
    samples = {
        Run(SI64): [sample(1.0)],
        Run(SI216): [sample(seconds, atoms=216, memory_mb=2000.0)],
        Run(SI216, ranks=4, mpi="MPICH"): [sample(1.0, atoms=216, memory_mb=900.0)],
    }
    alone, share, exponent, *_ = judged(SI216, samples)
    assert (alone, share, exponent[1]) == ((pytest.approx(2.097152), "pass"), (45.0, "MISS"), verdict)


def test_short_runs_are_repeated_and_a_failure_loses_nothing(tmp_path):
    times = {"short": 0.5, "middling": 5.0, "long": 50.0}

    def runner(run):
        if run.deck not in times:
            raise machine.RunError("it crashed")
        return sample(times[run.deck])

    runs, path = [Run("broken"), *map(Run, times)], tmp_path / "store.json"
    failures = bench.measure(runs, runner, records.Store(path), argparse.Namespace(repeat_below=20))
    assert failures == ["broken: acecli: it crashed"]
    assert [len(made) for made in records.Store(path).values.values()] == [7, 3, 1]


def test_one_core_and_two_take_turns(tmp_path):
    made, scaling, theirs = [], [Run(SI64), Run(SI64, threads=2)], Run(SI64, "pw.x")

    def runner(run):
        made.append(run)
        return sample(50.0)

    store = records.Store(tmp_path / "store.json")
    bench.measure([theirs, Run(SI216), *scaling], runner, store, argparse.Namespace(repeat_below=20))
    assert made == [theirs, *scaling * plan.SCALING_ROUNDS, Run(SI216)]


def test_peak_memory_is_the_child_s_own(tmp_path):
    ballast = np.ones(200 << 17)  # 200 MB in this process, which must not count
    cost = machine.timed([sys.executable, "-S", "-c", "x = b'x' * (60 << 20)"], tmp_path, 1, machine.environment(False))
    assert 60 < cost["memory_mb"] < 100 < ballast.nbytes / 2**20
    with pytest.raises(machine.RunError, match="exit status 3"):
        machine.timed([sys.executable, "-S", "-c", "raise SystemExit(3)"], tmp_path, 1, machine.environment(False))


def test_bench_without_pwx_says_how_to_get_it_and_resumes(tmp_path):
    page = records.PAGE.read_bytes()
    assert "apt-get install quantum-espresso" in script("bench.py", tmp_path, "si8_hse_5ha")
    default, tight = table(tmp_path / "bench.csv")
    assert float(tight["total_ha"]) == pytest.approx(-30.949351, abs=8e-5)  # Quantum ESPRESSO 6.7
    assert float(default["error_ha_per_atom"]) < 1e-7
    assert [row["verdict"] for row in table(tmp_path / "targets.csv")] == ["not measured", "pass", "pass"]
    assert "| `si8_hse_5ha` | acecli |" in (tmp_path / "performance.md").read_text(encoding="utf-8")
    stored = (tmp_path / "bench.json").read_bytes()
    script("bench.py", tmp_path, "si8_hse_5ha", "--resume")
    assert (tmp_path / "bench.json").read_bytes() == stored
    assert records.PAGE.read_bytes() == page


def test_figures_without_pwx_and_after_an_interruption(tmp_path):
    script("figures.py", tmp_path)
    for number in (1, 2, 3, 4):
        assert (tmp_path / "images" / f"figure{number}.png").read_bytes().startswith(b"\x89PNG")
    for number in (1, 2):
        ace, full, *_ = table(tmp_path / f"figure{number}.csv")
        assert (ace["code"], full["code"]) == ("ACE", "no ACE")
        assert float(ace["total_ha"]) == pytest.approx(float(full["total_ha"]), abs=1e-5)
    assert [row["full_is_scaled"] for row in table(tmp_path / "figure4.csv")] == ["False", "True"]

    points = json.loads((tmp_path / "figure3.json").read_text())
    lost, _ = points.popitem()
    (tmp_path / "figure3.json").write_text(json.dumps(points))
    assert [line for line in script("figures.py", tmp_path, "3").splitlines() if line.startswith("Figure")] == [lost]


def test_the_model_s_counts_are_those_of_real_ranks(tmp_path):
    settings = [*model.supercell(1, 1, 1), "basis.ecut=3"]
    real = model.script(tmp_path, "census.py", settings, ranks=3)
    ratios = model.compare(load(model.DECK, settings), 3, real)
    assert ratios == pytest.approx(dict.fromkeys(ratios, 1.0), rel=model.AGREEMENT)
