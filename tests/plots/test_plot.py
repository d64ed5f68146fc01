"""`acecli plot`."""

import argparse
import itertools
import json
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from acecli.cli import plot
from acecli.errors import InputError
from acecli.plots import style
from acecli.plots.data import Bands, StoredRun, read_iterations, read_run
from acecli.plots.run import band_structure
from tests.helpers import acecli, run_deck, si2

TITLE = r"Si $\nonsense{$ 5% 硅"
PATH = [[r"$\bad{$", 0.5, 0.5, 0.5], ["G", 0, 0, 0], ["X", 0.5, 0, 0.5]]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    deck = si2(ecut=3.0, basis={"kpoints": [4, 4, 4]}, output={"dos": True}, bands={"path": PATH, "points": 9})
    run_deck(folder, deck | {"title": TITLE})
    return folder / "out"


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


def draw(*arguments):
    parser = argparse.ArgumentParser()
    plot.add_arguments(parser)
    return plot.main(parser.parse_args(list(map(str, arguments))))


def edit(folder, change):
    results = json.loads((folder / "results.json").read_text())
    change(results)
    (folder / "results.json").write_text(json.dumps(results))


def test_the_command_draws_all_three_whatever_the_title(folder):
    done = acecli("plot", folder)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    for name in ("convergence", "bands", "dos"):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_bands_are_drawn_from_the_valence_maximum(finished):
    run, bands = read_run(finished / "results.json", 2), json.loads((finished / "results.json").read_text())["bands"]
    with style.journal():
        axes = band_structure(run, run.bands, (-3, 4)).axes[0]
    expected = np.array(bands["eigenvalues_ev"])[0] - bands["valence_maximum"]["energy_ev"]
    drawn = np.array([line.get_ydata() for line in axes.lines[: expected.shape[1]]]).T
    assert drawn == pytest.approx(expected, abs=1e-3)
    assert [label.get_text() for label in axes.get_xticklabels()] == [PATH[0][0], "Γ", "X"]
    assert axes.get_ylim() == (-3, 4)
    assert axes.get_title("right") == f"Indirect gap {bands['gap_ev']:.2f} eV"


CROWDED = {
    "a layer on the path of a crystal": (
        ["G", "M", "K", "G", "A", "L", "H", "A|L", "M|K", "H"],
        [0, 0.6, 0.95, 1.65, 1.74, 2.34, 2.69, 3.39, 3.48, 3.57],
    ),
    "long names": ([f"point {n}" for n in range(12)], np.linspace(0, 1, 12) ** 3),
    "a label at every point": ([f"P{n}" for n in range(120)], np.linspace(0, 1, 120)),
}


@pytest.mark.parametrize("case", CROWDED)
def test_the_labels_of_a_path_never_overlap(case):
    names, places = CROWDED[case]
    bands = Bands(np.array(places), dict(enumerate(names)), np.zeros((1, len(names), 1)), [], False)
    with style.journal():
        figure = band_structure(StoredRun(bands=bands), bands, None)
        figure.draw_without_rendering()
        labels = figure.axes[0].get_xticklabels()
        boxes = [label.get_window_extent() for label in labels]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
    assert len(labels) == len(names) or len(names) > 100 > len(labels) > 20
    assert [line[0, 0] for line in figure.axes[0].collections[0].get_segments()] == pytest.approx(places)


def test_a_run_that_is_still_going_has_its_convergence_drawn(folder, tmp_path):
    (folder / "results.json").unlink()
    rows = len(read_iterations(folder / "scf.csv")["total_ha"])
    (folder / "scf.csv").write_bytes(
        (folder / "scf.csv").read_text().replace("\n", "\r\n").encode("utf-8-sig") + b"0,9,-7"
    )
    assert len(read_iterations(folder / "scf.csv")["total_ha"]) == rows
    assert draw(folder, "--format", "PDF", "-o", tmp_path / "new") == 0
    assert [(path.name, path.read_bytes()[:4]) for path in (tmp_path / "new").iterdir()] == [
        ("convergence.pdf", b"%PDF")
    ]


@pytest.mark.parametrize("suffix", ["png", "pdf"])
def test_only_our_own_unchanged_picture_is_replaced(folder, tmp_path, suffix):
    (folder / "results.json").unlink()  # One picture is quicker to draw than three.
    picture = tmp_path / "paper" / f"convergence.{suffix}"
    arguments = (folder, "--format", suffix, "-o", picture.parent)
    assert draw(*arguments) == draw(*arguments) == 0 and list(picture.parent.iterdir()) == [picture]
    if suffix == "png":
        Image.open(picture).verify()
    annotated = picture.read_bytes() + b"an arrow"
    Figure(figsize=(1, 1)).savefig(picture)
    for theirs in (picture.read_bytes(), annotated, b"notes"):
        picture.write_bytes(theirs)
        with pytest.raises(InputError, match="not a picture as acecli left it"):
            draw(*arguments)
        assert picture.read_bytes() == theirs


def test_no_picture_is_saved_if_one_is_refused(finished, tmp_path):
    (tmp_path / "dos.png").write_text("mine")
    with pytest.raises(InputError, match=r"dos\.png exists"):
        draw(finished, "-o", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["dos.png"]


def test_an_unmarked_picture_in_the_run_s_folder_is_kept_under_another_name(folder):
    (folder / "results.json").unlink()
    Figure(figsize=(1, 1)).savefig(folder / "convergence.png")
    earlier = (folder / "convergence.png").read_bytes()
    assert draw(folder) == 0
    assert (folder / "convergence.previous-1.png").read_bytes() == earlier != (folder / "convergence.png").read_bytes()


DAMAGE = {
    "no such folder": shutil.rmtree,
    "neither results.json nor scf.csv": lambda f: [(f / name).unlink() for name in ("results.json", "scf.csv")],
    "not valid JSON": lambda f: (f / "results.json").write_text('{"format_version": 1, "ba'),
    "no format_version": lambda f: (f / "results.json").write_text("[1]"),
    "Upgrade acecli": lambda f: edit(f, lambda r: r.update(format_version=99, bands=3)),
    "'labels' is missing": lambda f: edit(f, lambda r: r["bands"].pop("labels")),
    "do not fit its path": lambda f: edit(f, lambda r: r["bands"]["distances_per_bohr"].pop()),
    "do not fit its energies": lambda f: edit(f, lambda r: r["dos"]["energies_ev"].pop()),
    "finite number": lambda f: edit(f, lambda r: r.update(homo_ev=float("nan"))),
    "lacks the columns total_ha": lambda f: (f / "scf.csv").write_text(
        (f / "scf.csv").read_text().replace("total_ha", "E")
    ),
    "row 1 does not have a number": lambda f: (f / "scf.csv").write_text(
        "outer,inner,total_ha,gap_ev,residual\n0,1,,,1\n"
    ),
    "not a picture as acecli left it": lambda f: (f / "convergence.png").mkdir(),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_folder_gets_a_message(folder, message):
    DAMAGE[message](folder)
    with pytest.raises(InputError, match=message):
        draw(folder)


@pytest.mark.parametrize("window", [(3, -3), (0, "nan"), (0, "inf")])
def test_a_bad_window_is_refused(finished, window):
    with pytest.raises(InputError, match="lower first"):
        draw(finished, "--window", *window)
