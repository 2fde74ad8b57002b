import io
import subprocess
import sys
from pathlib import Path

import pytest

import ctrlopt as co
from ctrlopt.cli import main
from tests.files.test_design import TOML


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_table_holds_both_controllers(capsys):
    Path("cart.toml").write_text(TOML + "l1 = 1.5\nsteps = 30")
    assert main(["mpc", "cart.toml"]) == 0
    design, table = co.load_design("cart.toml"), capsys.readouterr().out
    for l1 in (1.5, 0):
        response = design.controller(l1=l1).simulate([1, 0], 30)
        assert f"{response.quadratic_cost:.6g}" in table
        assert f"{response.actuator_use:.1%}" in table
    assert Path("cart.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_runs_from_any_folder():
    command = [sys.executable, "-m", "ctrlopt", "demo", "--steps", "20", "--figure", "a.svg"]
    assert "20 steps" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert [file.name for file in Path().iterdir()] == ["a.svg"]


@pytest.mark.parametrize(
    ("content", "extra", "code", "message"),
    [
        (TOML + "horizn = 3", [], 2, "did you mean 'horizon'"),
        (TOML.replace("dt = 0.1", "dt = 0"), [], 2, "continuous"),
        (TOML + "Qf = -1", [], 2, "indefinite"),
        (TOML + "u_min = 1\nu_max = 0", [], 2, "bounds cross"),
        (TOML.replace("horizon = 8", "horizon = 10_000_000_000"), [], 2, "memory"),
        (TOML, ["--figure", "missing/a.png"], 2, "does not exist"),
        (TOML, ["--figure", "a.doc"], 2, ".png"),
        (None, [], 2, "No such file"),
        (TOML + "x_max = 0.5\nu_min = -1", [], 1, "x_max[0] = 0.5 cannot be met at step 1"),
        (TOML + "l1 = 0.1\nmax_iter = 1", [], 1, "max_iter = 1"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_a_failure_is_one_line_and_an_exit_code(capsys, content, extra, code, message):
    if content:
        Path("a.toml").write_text(content)
    assert main(["mpc", "a.toml", *extra]) == code
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_a_name_that_the_output_cannot_encode_is_no_error(monkeypatch):
    Path("cart.toml").write_text(TOML + 'name = "ℓ1 cart"\nsteps = 2', encoding="utf-8")
    output = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output, "cp1252", write_through=True))
    assert main(["mpc", "cart.toml"]) == 0
    assert output.getvalue().startswith(b"?1 cart: ")


def test_help_that_the_output_cannot_encode_is_no_error(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit, match="0"):
        main(["certify", "nesterov", "--help"])


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(capsys):
    Path("cart.toml").write_text(TOML + f'inputs = ["{"u" * 300}"]\nsteps = 2')
    assert main(["mpc", "cart.toml"]) == 0
    lines = capsys.readouterr().err.splitlines()
    assert lines[-1].startswith("ctrlopt: warning: ")
