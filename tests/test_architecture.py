"""Imports point one way."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ctrlopt"
LAYERS = [
    {"errors", "moved", "progress", "compiling", "version"},
    {"output", "parallel"},
    {"problem"},
    {"algorithms"},
    {"plots"},
    {"certificates"},
    {"solvers"},
    {"mpc", "structured", "identification"},
    {"plants"},
    {"files"},
    {"cli"},
    {"__init__", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
PEERS = {
    "cvxpy",
    "clarabel",
    "osqp",
    "piqp",
    "daqp",
    "sklearn",
    "celer",
    "skglm",
    "autolyap",
    "dask",
}


def imports(file):
    """Yield each imported name, and whether it is imported with the module."""
    tree = ast.parse(file.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "relative imports would escape this test"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (
                ((prefix + alias.name).split("."), node in tree.body) for alias in node.names
            )


@pytest.mark.parametrize(
    "file", sorted(PACKAGE.rglob("*.py")), ids=lambda file: str(file.relative_to(PACKAGE))
)
def test_a_module_imports_only_from_the_layers_below(file):
    own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
    for (top, *rest), eager in imports(file):
        assert top not in PEERS
        assert top != "matplotlib" or own == "plots"
        if top == "ctrlopt" and rest[0] == "plots" and own != "plots":
            assert own == "cli" or not eager
        elif top == "ctrlopt" and rest[0] != own:
            assert LEVEL[rest[0]] < LEVEL[own], f"{own} imports {rest[0]}"


def test_one_module_drives_the_ode_integrator():
    users = {
        file.relative_to(PACKAGE).as_posix()
        for file in PACKAGE.rglob("*.py")
        if any(name[:2] == ["scipy", "integrate"] for name, _ in imports(file))
    }
    assert users == {"algorithms/integration.py"}


def test_the_exact_check_shares_no_code_with_the_search():
    names = {
        name[2]
        for name, _ in imports(PACKAGE / "certificates" / "verification.py")
        if len(name) > 2
    }
    assert not names & {"sdp", "lmi", "search"}


def test_importing_the_package_loads_no_figure_and_no_reader_of_hdf5():
    code = "import sys, ctrlopt; print({'ctrlopt.plots', 'h5py', 'tqdm'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
