"""The table of old locations, tried on a small package that has been rearranged."""

import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ctrlopt import moved

ROWS = {
    "ctrlopt.plan": "ctrlopt.room.plans",
    "ctrlopt.plan:Units": "ctrlopt.room.scales:Scales",
    "ctrlopt.gone.deep": "ctrlopt.room.plans",
    "ctrlopt.room": "ctrlopt.room.plans",
    "ctrlopt.early:Split": "ctrlopt.room.scales:Scales",
    "ctrlopt.late:Split": "ctrlopt.room.scales:Scales",
}
FILES = {
    "__init__.py": "from ctrlopt import early, moved",
    "early.py": "",
    "late.py": "class Kept: pass",
    "room/__init__.py": "",
    "room/plans.py": "class Plan: pass\nscales = 'not the submodule'",
    "room/scales.py": "class Scales: pass",
}


@pytest.fixture
def run(tmp_path):
    source = Path(moved.__file__).read_text(encoding="utf-8")
    source = source.replace("\ndef _forward", f"\nMOVED = {ROWS}\ndef _forward")
    for name, text in (FILES | {"moved.py": source}).items():
        (file := tmp_path / "ctrlopt" / name).parent.mkdir(exist_ok=True)
        file.write_text(text, encoding="utf-8")

    def output(code):
        command = [sys.executable, "-ES", "-W", "error", "-c", code]
        done = subprocess.run(command, cwd=tmp_path, text=True, capture_output=True)
        return (done.stdout + done.stderr).splitlines()[-1]

    return output


@pytest.mark.parametrize(
    ("module", "name", "new"),
    [
        ("plan", "Plan", "room.plans.Plan"),
        ("plan", "Units", "room.scales.Scales"),
        ("gone.deep", "Plan", "room.plans.Plan"),
        ("room", "Plan", "room.plans.Plan"),
        ("early", "Split", "room.scales.Scales"),
        ("late", "Split", "room.scales.Scales"),
        ("late", "Kept", "late.Kept"),
    ],
)
def test_old_imports_and_pickles_resolve(run, module, name, new):
    expected = f"<class 'ctrlopt.{new}'>"
    assert run(f"from ctrlopt.{module} import {name}; print({name})") == expected
    stream = f"cctrlopt.{module}\n{name}\n)\x81.".encode("latin-1")
    assert run(f"import pickle; print(type(pickle.loads({stream})))") == expected


def test_nothing_is_loaded_before_it_is_asked_for(run):
    code = "import sys, ctrlopt.plan; print(sorted(m for m in sys.modules if 'ctrlopt.' in m))"
    assert run(code) == "['ctrlopt.early', 'ctrlopt.moved', 'ctrlopt.plan']"


def test_a_module_that_became_a_package_keeps_its_submodules(run):
    assert run("from ctrlopt.room import scales; print(scales.__name__)") == "ctrlopt.room.scales"


def test_what_never_existed_is_still_an_error(run):
    assert run("import ctrlopt.never").startswith("ModuleNotFoundError")
    assert run("from ctrlopt.plan import Never").startswith("ImportError")
    assert run("from ctrlopt.late import Never").startswith("ImportError")


def test_every_row_leads_somewhere():
    for old, new in moved.MOVED.items():
        assert (":" in old) == (":" in new), old
        there, here = pkgutil.resolve_name(old), pkgutil.resolve_name(new)
        assert there is here or ":" not in old, f"{old} has another meaning today"


def test_the_repository_uses_no_module_that_is_gone():
    """Patching a name in such a module would have no effect, and raise no error."""
    gone = {
        old
        for old in moved.MOVED
        if ":" not in old and not pkgutil.resolve_name(old).__spec__.origin
    }
    root = Path(__file__).parents[2]
    for folder in ("ctrlopt", "tests", "benchmarks", "tutorials"):
        for file in (root / folder).rglob("*.py"):
            if not file.name.endswith("moved.py"):
                names = re.findall(r"ctrlopt(?:\.\w+)+", file.read_text(encoding="utf-8"))
                used = {old for old in gone for name in names if f"{name}.".startswith(f"{old}.")}
                assert not used, file
