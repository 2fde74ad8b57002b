import csv
import os
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.io

import ctrlopt as co

NAMES = ["=1+1", "höhe, rel", "$\\frac$", "_v"]
CHAIN = co.plants.mass_spring(2, dt=0.5)
PLANT = ct.ss(CHAIN.A, CHAIN.B, CHAIN.C, 0, 0.5, states=NAMES, outputs=NAMES, inputs=["@a", "-b"])


def read(path):
    if path.suffix == ".npz":
        with np.load(path, allow_pickle=False) as data:
            return dict(data)
    if path.suffix == ".mat":
        return scipy.io.loadmat(path, simplify_cells=True)
    return list(csv.reader(path.read_text("utf-8-sig").splitlines()))


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_arrays_come_back_exactly(tmp_path, suffix):
    file, mpc = tmp_path / f"a{suffix}", co.SparseMPC(PLANT, 1, 1, 5, l1=1)
    path, response = co.sparse_lqr(PLANT, 1, 1, [0.1, 1, 5]), mpc.simulate([1, 0, 0, 0], 6)
    sweep, study = (
        mpc.sweep_l1([1, 0, 0, 0], 4, [0, 1]),
        mpc.monte_carlo([1, 0, 0, 0], 4, 3, noise=1),
    )
    ring = co.plants.platoon(4).nearest_neighbours(1)
    for result, name, expected in [
        (path[1], "K", path[1].gain),
        (path[1], "states", NAMES),
        (path, "K", np.stack([design.gain for design in path], axis=-1)),
        (ring, "K", ring.matrix),
        (response, "inputs", response.inputs),
        (response, "state_labels", NAMES),
        (sweep, "quadratic_cost", sweep.quadratic_cost),
        (study, "cost", study.cost),
    ]:
        co.save(file, result)
        assert np.array_equal(read(file)[name], expected)


def test_a_table_is_exact_and_its_names_are_no_formulas(tmp_path):
    design, response = (
        co.sparse_lqr(PLANT, 1, 1, 1)[0],
        co.SparseMPC(PLANT, 1, 1, 5).simulate([1, 0, 0, 0], 6),
    )
    co.save(file := tmp_path / "a.CSV", design)
    head, *rows = read(file)
    assert head == ["", "'=1+1", *NAMES[1:]]
    assert [row[0] for row in rows] == ["'@a", "'-b"]
    assert np.array_equal(np.array(rows)[:, 1:].astype(float), design.gain)
    co.save(file, response)
    head, *rows = read(file)
    assert len(set(head)) == 11
    assert np.array_equal(np.array(rows, float)[:, 5:7].T, response.inputs)
    for ax in design.plot(), response.plot()[0]:
        ax.figure.canvas.draw()  # the third name is not valid as mathematics


def test_the_response_of_an_algorithm(tmp_path):
    response = co.simulate(co.algorithms.GradientDescent(0.5), co.Problem(co.Quadratic(1, [-1])), 4)
    co.save(tmp_path / "a.npz", response)
    assert (
        read(tmp_path / "a.npz")["outputs"][0].tolist()
        == [0, 0.5, 0.75, 0.875, 0.9375][: len(response.time)]
    )


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch, fault):
    def fail(_):
        raise fault

    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((co.InputError, KeyboardInterrupt)):
        co.save(tmp_path / "a.csv", co.sparse_lqr(PLANT, 1, 1, 1))
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.csv", "old")]


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.xlsx", ".npz or .csv"), ("no/a.csv", "does not exist"), ("a.csv", "got int")],
)
def test_bad_input_names_its_cause(tmp_path, name, message):
    with pytest.raises(co.InputError, match=message):
        co.save(tmp_path / name, 3)
    assert not list(Path(tmp_path).iterdir())
