import json
from pathlib import Path

import numpy as np
import pytest

import ctrlopt as co

MODELS = sorted((Path(__file__).parents[2] / "models").glob("*.toml"))
TABLE = {
    "A": [[1, 0.1], [0, 1]],
    "B": [[0.005], [0.1]],
    "dt": 0.1,
    "Q": 1,
    "R": 1,
    "horizon": 8,
    "x0": [1, 0],
}
TOML = "".join(f"{key} = {value}\n" for key, value in TABLE.items())


def load(folder, content, name="design.toml"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return co.load_design(folder / name)


@pytest.mark.parametrize("file", MODELS, ids=lambda file: file.stem)
def test_every_model_is_cited_and_runs(file):
    design = co.load_design(file)
    assert "source = " in file.read_text()
    response = design.controller().simulate(**design.scenario)
    assert response.status == "solved"
    assert response.actuator_use < 0.9


def test_the_aircraft_keeps_most_surfaces_at_rest():
    design = co.load_design(MODELS[0].with_name("admire.toml"))
    sparse, dense = (design.controller(**c).simulate(**design.scenario) for c in ({}, {"l1": 0}))
    assert sparse.actuator_use < 0.2
    assert sparse.quadratic_cost < 1.15 * dense.quadratic_cost


def test_toml_and_json_agree_on_missing_bounds_and_flat_vectors(tmp_path):
    toml = load(tmp_path, TOML + "x_min = [-inf, -0.2]\nformat = 1")
    flat = load(
        tmp_path,
        json.dumps(TABLE | {"B": [0.005, 0.1], "x_min": [None, -0.2], "Qf": None}),
        "a.JSON",
    )
    plans = [design.controller().solve([1, 0]) for design in (toml, flat)]
    np.testing.assert_array_equal(plans[0].inputs, plans[1].inputs)
    assert plans[0].states[1].min() == pytest.approx(-0.2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_any_unicode_and_line_end(tmp_path, encoding, newline):
    design = load(tmp_path, (TOML + 'name = "Wägelchen"').replace("\n", newline).encode(encoding))
    assert (design.name, design.plant.A.tolist()) == ("Wägelchen", TABLE["A"])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.toml", TOML + "umax = 1", "unknown key 'umax'; did you mean 'u_max'"),
        ("a.toml", TOML + "zzzzzz = 1", "the keys are"),
        ("a.toml", TOML.replace("dt = 0.1", ""), "missing dt"),
        ("a.toml", TOML.replace("dt = 0.1", "dt = 0"), "continuous.*sample_time"),
        ("a.toml", TOML.replace("[0.005], ", ""), r"B must have shape \(2, inputs\)"),
        ("a.toml", TOML.replace("[0, 1]]", "[0]]"), "A must hold real numbers, in rows of equal"),
        ("a.toml", TOML + "x_max = [null, 1]", "TOML has no null"),
        ("a.toml", TOML + "[expected]\nl1 = 3", "'l1' is inside the table 'expected'"),
        ("a.toml", TOML + "format = 2", "upgrade"),
        ("a.toml", TOML + 'states = ["a", "a"]', "2 different names"),
        ("a.toml", (TOML + 'name = "ä"').encode("latin-1"), "line 8.*UTF-8"),
        ("a.json", '{"Q": 1, "Q": 2}', "'Q' appears twice"),
        ("a.json", "[1]", "one table"),
        ("a.json", "[" * 100_000, "not valid JSON"),
        ("a.yaml", "", r"\.toml or \.json"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_file_names_the_cause(tmp_path, name, content, message):
    with pytest.raises(co.InputError, match=f"{name}: .*{message}"):
        load(tmp_path, content, name)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "a.json").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(co.InputError, match="size limit of 256 MiB"):
        co.load_design(tmp_path / "a.json")


def test_too_many_numbers_are_refused_unparsed(tmp_path):
    with pytest.raises(co.InputError, match="size limit of 25,000,000 numbers"):
        load(tmp_path, "A = [" + "0," * 5001**2 + "]")
