import json
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.io

import ctrlopt as co
from ctrlopt.cli import main

CHAIN = co.plants.mass_spring(3)


@pytest.fixture(autouse=True)
def _beside_a_plant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("p.mat", {"A": CHAIN.A, "B": CHAIN.B, "R": np.eye(6), "W": [1, 2, 3]})


def report(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_flags_give_what_python_gives(capsys):
    flags = "--dt 0 --Q 2 --R W --gammas 0.01 1 --reweight 2 --loss 1 --save k.npz"
    found = report(capsys, "sparse-lqr", "p.mat", *flags.split())
    path = co.sparse_lqr(CHAIN, 2, [1, 2, 3], [0.01, 1], reweight=2)
    assert [design["cost"] for design in found["designs"]] == [design.cost for design in path]
    with np.load("k.npz") as saved:
        assert saved["K"].tolist() == found["chosen"]["gain"] == path[1].gain.tolist()
    assert Path("p.png").exists()


def test_the_table_says_which_weights_it_took(capsys):
    assert main(["sparse-lqr", "p.mat", "--dt", "0", "--gammas", "0.1"]) == 0
    assert "Q = I, R = I, B1 = B" in capsys.readouterr().out
    scipy.io.savemat("p.mat", {"A": CHAIN.A, "B": CHAIN.B, "Q": np.eye(6), "R": 5, "Ts": 0})
    assert main(["sparse-lqr", "p.mat", "--gammas", "0.1", "--sample-time", "0.5"]) == 0
    assert "dt = 0.5\nQ = the file's Q, R = the file's R" in capsys.readouterr().out


def test_a_weight_that_is_not_taken_is_pointed_out(capsys):
    assert main(["sparse-lqr", "p.mat", "--dt", "0", "--gammas", "0.1", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["sources"] == {"Q": "I", "R": "I", "B1": "B"}
    assert "pass --R R" in err


@pytest.mark.parametrize(("gamma", "code"), [("0", 0), ("100", 1)])
def test_a_loss_that_is_missed_is_a_failure(gamma, code):
    assert main(["sparse-lqr", "p.mat", "--dt", "0", "--gammas", gamma, "--loss", "0"]) == code


@pytest.mark.parametrize("command", ["sparse-lqr", "mpc"])
def test_a_designs_plant_file_is_not_overwritten(capsys, command):
    keys = 'plant = "p.mat"\ndt = 1\nQ = 1\nR = 1\nhorizon = 2\nx0 = [0, 0, 0, 0, 0, 0]'
    Path("p.toml").write_text(keys)
    assert main([command, "p.toml", "--save", "p.mat"]) == 2
    assert "overwrite the input" in capsys.readouterr().err


def test_a_certificate_is_not_saved_under_another_formats_name():
    assert main(["certify", "gradient-descent", "--m", "1", "--L", "2", "--save", "p.mat"]) == 2


def test_a_design_file_with_blocks(capsys):
    blocks = "blocks = {inputs = 1, states = [[0, 3], [1, 4], [2, 5]]}"
    Path("d.toml").write_text(
        f'plant = "p.mat"\ndt = 0\nR = 10\ngammas = [5]\nname = "\\u001b[2J"\n{blocks}'
    )
    assert report(capsys, "sparse-lqr", "d.toml")["chosen"]["nnz"] == 6
    assert main(["sparse-lqr", "d.toml"]) == 0
    assert "\x1b" not in capsys.readouterr().out


@pytest.mark.parametrize("sampling", [[], ["--sample-time", "0.5"]])
@pytest.mark.parametrize("file", ["e.mat", "m.mat", "linked.json", "inline.json"])
def test_the_disturbance_enters_as_the_input_does(capsys, file, sampling):
    E, M, B1 = np.diag([1.0, 2, 3, 4, 5, 6]), np.diag([2.0, 3, 4]), CHAIN.B[:, :1]
    first = {"A": E @ CHAIN.A, "B": E @ CHAIN.B, "B1": E @ B1, "E": E, "dt": 0}
    second = {"M": M, "D": 0 * M, "K": -M @ CHAIN.A[3:, :3], "B": M, "B1": M[0], "dt": 0}
    scipy.io.savemat("e.mat", first)
    scipy.io.savemat("m.mat", second)
    Path("linked.json").write_text('{"plant": "e.mat", "B1": "B1"}')
    Path("inline.json").write_text(json.dumps(first | {"format": 1}, default=np.ndarray.tolist))
    both = ct.ss(CHAIN.A, np.hstack([CHAIN.B, B1]), CHAIN.C, 0)
    both = ct.c2d(both, 0.5) if sampling else both
    P = ct.lqr(both[:, :3], np.eye(6), np.eye(3))[1]
    found = report(capsys, "sparse-lqr", file, "--gammas", "0", *sampling)
    assert found["centralized_cost"] == pytest.approx(both.B[:, 3] @ P @ both.B[:, 3])


def test_a_misspelled_key_of_blocks_is_an_error(capsys):
    Path("d.toml").write_text('plant = "p.mat"\ndt = 0\nblocks = {state = 2}')
    assert main(["sparse-lqr", "d.toml"]) == 2
    assert "keys inputs and states; got state" in capsys.readouterr().err


@pytest.mark.parametrize("model", ["mass_spring", "admire"])
def test_the_models_run(capsys, model):
    file = Path(__file__).parents[2] / "models" / f"{model}.toml"
    assert report(capsys, "sparse-lqr", str(file))["chosen"]["loss"] <= 0.05


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "pass --dt 0 for continuous"),
        ("--dt 0 --R V", "no variable 'V'"),
        ("--dt 0 --R R", "R must be"),
        ("--dt 0 --names A", "pairs such as"),
        ("--dt 0 --names E=W", "--names E="),
        ("--dt 0 --save k.txt", ".npz or .csv"),
        ("--dt 0 --save p.mat", "the input"),
        ("--dt 0 --loss -1", "--loss"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(capsys, flags, message):
    assert main(["sparse-lqr", "p.mat", *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert [file.name for file in Path().iterdir()] == ["p.mat"]


def test_the_other_commands_speak_json(capsys):
    found = report(capsys, "demo", "--steps", "5", "--save", "run.csv")
    assert found["actuator_use"] < found["without_l1"]["actuator_use"]
    assert len(Path("run.csv").read_text().splitlines()) == 7
    found = report(capsys, "certify", "gradient-descent", "--m", "1", "--L", "10", "--step", "0.1")
    assert found["rate"] == pytest.approx(0.9, abs=1e-5)
    assert (
        main(["certify", "gradient-descent", "--m", "1", "--L", "10", "--step", "1", "--json"]) == 1
    )
    assert json.loads(capsys.readouterr().out)["rate"] is None
