import os
import subprocess
import sys

import pytest
from numba.core import event

import ctrlopt as co
from ctrlopt.mpc.kernels import jit, staircase


def python(code, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True
    )


def test_the_first_controller_compiles_says_so_and_caches(tmp_path):
    python("import ctrlopt, sys; assert not ctrlopt.mpc.kernels.jit._COMPILED", tmp_path)
    assert not list(tmp_path.rglob("*.nb?"))
    build = (
        "import ctrlopt as co; print(co.SparseMPC(co.plants.mass_spring(1, dt=1), 1, 1, 3)([1, 0]))"
    )
    first, second = python(build, tmp_path), python(build, tmp_path)
    assert first.stderr.count("compiling") == 1
    assert (second.stderr, second.stdout) == ("", first.stdout)


@pytest.mark.filterwarnings("ignore::ctrlopt.SolverWarning")
def test_no_step_compiles():
    mpc = co.SparseMPC(co.plants.mass_spring(1, dt=1), 1, 1, 3, l1=1, u_min=-1, u_max=1, x_max=1)
    with event.install_recorder("numba:compile") as recorder:
        statuses = [mpc.solve(x, u_ref=0.1).status for x in ([0.5, 0], [9, 0])]
    assert statuses == ["solved", "infeasible"]
    assert not recorder.buffer


@pytest.mark.parametrize(
    "failing",
    [
        "numba.core.caching._CacheLocator.ensure_cache_path",
        "numba.core.caching.IndexDataCacheFile.save",
    ],
)
def test_an_unwritable_cache_is_no_error(failing, monkeypatch):
    terms = co.SparseMPC(co.plants.mass_spring(1, dt=1), 1, 1, 3, l1=2)._runner.horizon.terms
    attempts = []

    def refuse(*arguments):
        attempts.append(arguments)
        raise PermissionError

    monkeypatch.setattr(failing, refuse)
    monkeypatch.setattr(jit, "_COMPILED", {})
    monkeypatch.setattr(jit, "_source_digest", lambda: "not in the cache")
    terms.stairs.fill(0)
    jit.bind(staircase.build_stairs, terms, 3)()
    assert attempts
    assert terms.stairs[0, 1:4].tolist() == [-2, 0, 2]


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_written_again(damaged, tmp_path, monkeypatch):
    terms = co.SparseMPC(co.plants.mass_spring(1, dt=1), 1, 1, 3, l1=2)._runner.horizon.terms
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))

    def compiles():
        monkeypatch.setattr(jit, "_COMPILED", {})
        with event.install_recorder("numba:compile") as recorder:
            jit.bind(staircase.build_stairs, terms, 3)()
        return bool(recorder.buffer)

    assert compiles()
    (file,) = tmp_path.rglob(damaged)
    file.write_bytes(file.read_bytes()[:40])
    assert compiles()
    assert not compiles()


def test_the_package_runs_with_numba_switched_off(tmp_path, monkeypatch):
    code = """if True:
        import warnings, ctrlopt as co
        warnings.simplefilter("error")
        plant = co.plants.mass_spring(1, dt=1)
        mpc = co.SparseMPC(plant, 1, 1, 3, l1=0.1, u_min=-1, u_max=1, x_max=1)
        lasso = co.solve(co.Problem(co.LeastSquares([[1, 2], [3, 1], [0, 1]], [1, 2, 3]), co.L1(1)))
        gain = co.sparse_lqr(co.plants.mass_spring(2), Q=1, R=1, gammas=[0.1])[0]
        print(*mpc([0.9, 0]), *lasso.x, gain.cost)
        try:
            mpc([9, 0])
        except co.InfeasibleError:
            print(0)
    """
    compiled = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    plain = python(code, tmp_path)
    assert len(compiled) == 5
    assert list(map(float, plain.stdout.split())) == pytest.approx(list(map(float, compiled)))
    assert not plain.stderr
