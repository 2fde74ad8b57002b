"""What users stored with a release opens whole."""

import json
import pickle
import runpy
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace

import pytest
from scipy import sparse

import ctrlopt as co

RELEASE = Path(__file__).parent / "4126e98"
specimens = SimpleNamespace(**runpy.run_path(str(RELEASE.parent / "specimens.py")))
PICKLES = pickle.loads((RELEASE / "specimens.pickle").read_bytes())
VALUES = json.loads((RELEASE / "specimens.json").read_text(encoding="utf-8"))
# Stored numbers come back as they were, and those derived from them differ by rounding.
ROUNDING = 1e-10
# Two solves to the default tolerance of 1e-8 agree to that times the condition number.
SOLVED = 1e-6


def assert_agrees(thing, stored, tol, where):
    """Compare an object with the release's record of it. It may have gained attributes."""
    if sparse.issparse(thing):
        thing = thing.toarray()
    if isinstance(stored, dict):
        for name, item in stored.items():
            part = thing[name] if isinstance(thing, Mapping) else getattr(thing, name)
            assert_agrees(part, item, tol, f"{where}.{name}")
    elif isinstance(stored, list):
        for i, (part, item) in enumerate(zip(thing, stored, strict=True)):
            assert_agrees(part, item, tol, f"{where}[{i}]")
    elif isinstance(stored, float):
        assert thing == pytest.approx(stored, rel=tol, abs=tol, nan_ok=True), where
    else:
        assert thing == stored, where


def assert_whole(old, new, where):
    """Check that an old object has every attribute that today's code gives a new one."""
    if type(new).__module__.startswith("ctrlopt") and not isinstance(new, co.Status):
        assert type(old) is type(new), where
        for name, part in getattr(new, "__dict__", {}).items():
            assert hasattr(old, name), f"{where} lacks {name}"
            # A controller rebuilds its workspaces, which depend on what it has solved since.
            if not isinstance(new, co.SparseMPC):
                assert_whole(getattr(old, name), part, f"{where}.{name}")


@pytest.fixture(scope="module")
def fresh():
    return specimens.build()


@pytest.mark.parametrize("name", ["admm", "primal_dual", "triple_momentum"])
def test_a_saved_certificate_verifies(name):
    file = RELEASE / f"{name}.json"
    certificate = co.load_certificate(file)
    assert certificate.verify()
    assert certificate.rate == json.loads(file.read_text(encoding="utf-8"))["proof"]["rate"]


def test_objects_pickled_together_give_the_stored_values():
    old = SimpleNamespace(**pickle.loads((RELEASE / "objects.pickle").read_bytes()))
    stored = json.loads((RELEASE / "expected.json").read_text(encoding="utf-8"))
    assert all(repr(thing) for thing in vars(old).values())
    assert old.controller([0, 0, 0.8, -0.5]) == pytest.approx(stored["next_input"], abs=SOLVED)
    assert old.plan.cost == stored["plan_cost"]
    assert old.response.status == "solved"
    assert old.result.x.tolist() == stored["result_x"]
    for method in ("newton", old.algorithm):
        assert co.solve(old.problem, method).x == pytest.approx(stored["result_x"], abs=SOLVED)
    assert old.certificate.verify()
    assert old.certificate.rate == stored["rate"]
    assert stored["path_cost"] in [design.cost for design in old.path]


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickled_object_loads_whole_and_works(name, fresh):
    thing = pickle.loads(PICKLES[name])
    assert repr(thing)
    assert_whole(thing, fresh[name], name)
    assert_agrees(thing, VALUES[name]["content"], ROUNDING, name)
    again = pickle.loads(pickle.dumps(thing))
    for copy in (thing, again):
        assert_agrees(specimens.use(name, copy), VALUES[name]["use"], SOLVED, f"use of {name}")


def test_a_changed_or_missing_attribute_is_noticed(fresh):
    plan = pickle.loads(PICKLES["Plan"])
    vars(plan)["cost"] += 1e-6
    with pytest.raises(AssertionError, match="cost"):
        assert_agrees(plan, VALUES["Plan"]["content"], ROUNDING, "Plan")
    del vars(plan)["inputs"]
    with pytest.raises(AssertionError, match="lacks inputs"):
        assert_whole(plan, fresh["Plan"], "Plan")
