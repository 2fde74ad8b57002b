"""Published set-ups against their recorded optimal costs."""

import json
from pathlib import Path

import numpy as np
import pytest

import ctrlopt as co
from tests.mpc.oracle import Case, assert_exact_zeros, audit

FOLDER = Path(__file__).parents[3] / "shared" / "plants"
FILES = sorted(FOLDER.glob("*.json")) or [
    pytest.param(None, marks=pytest.mark.skip(reason="no published set-ups beside this checkout"))
]


@pytest.mark.parametrize("file", FILES, ids=lambda file: file and file.stem)
@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("scale", [1, 1e-8, 1e8])
def test_the_recorded_cost_is_reached(file, sparse, scale, path):
    design = co.load_design(file)
    options = design.options | {
        name: scale * np.array(design.options[name]) for name in ("Q", "R", "Qf", "l1")
    }
    options["l1"] = options["l1"] * sparse
    plan = design.controller(**options).solve(design.scenario["x0"], design.scenario.get("x_ref"))
    expected = (
        scale * json.loads(file.read_text())["expected"]["cost" if sparse else "cost_without_l1"]
    )

    for name in options.keys() & {"x_min", "x_max"}:
        options[name] = [
            {None: np.inf if "max" in name else -np.inf}.get(v, v) for v in options[name]
        ]
    case = Case(
        design.plant, options, {"x": design.scenario["x0"], "x_ref": design.scenario.get("x_ref")}
    )
    cost, violation = audit(case, plan)
    assert plan.status == "solved"
    assert [plan.cost, cost] == pytest.approx([expected] * 2, rel=1e-6, abs=0)
    assert violation <= 1e-7
    assert_exact_zeros(case, plan)
    assert not sparse or (plan.inputs == 0).any()
