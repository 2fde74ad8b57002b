"""MATLAB objects, written by mat-io with the properties that MATLAB's own files have."""

import contextlib
import sys
import warnings

import control as ct
import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import ctrlopt as co
from ctrlopt.files.plant import read_variables
from tests.files.samples import MATRICES, A, B, C, D, assert_same

with warnings.catch_warnings(action="ignore"):  # it sets an option that pandas deprecates
    matio = pytest.importorskip("matio", reason="mat-io has no wheel for this machine")
Opaque = matio.utils.matclass.MatlabOpaque
NONE, POINTS = np.zeros((0, 0)), np.exp(0.02 + 1j * np.array([0.05, 0.4, 2.0]))


def struct(**fields):
    record = np.empty((1, 1), [(name, object) for name in fields])
    for name, value in fields.items():
        record[name][0, 0] = value
    return record


def cell(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = np.array([rows[i][j]])
    return array


def column(values):
    return np.array(values, float).reshape(-1, 1)


def lti(kind, data, size, Ts, delays, **properties):
    delays = {"Input": np.zeros(size[1]), "Output": np.zeros(size[0])} | delays
    delay = struct(**{k: np.array(v, float) if k == "IO" else column(v) for k, v in delays.items()})
    inner = Opaque(data | {"Delay": delay, "Ts": column(Ts)}, f"ltipack.{kind}data")
    return Opaque({"Data_": inner, "IOSize_": np.array([size], float)} | properties, kind)


def ss(A=A, B=B, C=C, D=D, Ts=0.1, E=NONE, states=NONE, delays=None, **properties):
    delays = {"Internal": []} | (delays or {})
    data = {"a": A, "b": B, "c": C, "d": D, "e": E, "StateName": states}
    return lti("ss", data, np.subtract(D.shape, len(delays["Internal"])), Ts, delays, **properties)


def tf(num, den, Ts=0, **delays):
    size = len(num), len(num[0])
    return lti(
        "tf", {"num": cell(num), "den": cell(den)}, size, Ts, {"IO": np.zeros(size)} | delays
    )


def zpk(z, p, k, Ts=0):
    data = {"z": cell(z), "p": cell(p), "k": np.array(k, float)}
    return lti("zpk", data, np.shape(k), Ts, {"IO": 0 * data["k"]})


def response(A, B, C, D, s):
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D


def assert_response(plant, expected, points=POINTS, rtol=1e-9):
    for s in points:
        np.testing.assert_allclose(response(*ct.ssdata(plant), s), expected(s), rtol=rtol)


@pytest.fixture(params=["v7", "v7.3"])
def load(tmp_path, request):
    def write_and_load(variables, **options):
        matio.save_to_mat(tmp_path / "a.mat", variables, version=request.param)
        return co.load_plant(tmp_path / "a.mat", **options)

    return write_and_load


@pytest.mark.parametrize(("Ts", "dt"), [(0.1, 0.1), (0, 0.0), (-1, True)])
def test_an_object_has_its_own_sample_time_and_names(load, Ts, dt):
    strings = np.array([["left"], ["höhe"]], np.dtypes.StringDType())
    G = ss(Ts=Ts, states=cell([["p"], [""], ["w"]]), InputName_=strings, OutputName_=cell([["y"]]))
    plant = load({"G": G, "Ts": 7.0, "a": 1.0, "b": 2.0, "C": 2 * C, "E": A})
    assert_same(plant, dt)
    assert (plant.state_labels, plant.input_labels) == (["p", "x[1]", "w"], ["left", "höhe"])
    assert plant.output_labels == ["y"]


def test_an_object_in_a_struct(load):
    assert_same(load({"results": struct(fit=column(0.9), G=ss(), Ts=column(7))}))


def test_an_identified_model(load):
    values = {k: Opaque({"Value_": M}, "param.Continuous") for k, M in MATRICES.items()}
    G = lti("idss", {"Structure": Opaque(values, "pmodel.ss")}, D.shape, 0.1, {})
    assert_same(load({"G": G}))


def test_delays_of_whole_samples_become_states(load):
    E, rng = np.diag([2.0, 4, 8]) + 1, np.random.default_rng(0)
    b, c, d = rng.normal(size=(3, 4)), rng.normal(size=(4, 3)), rng.normal(size=(4, 4))
    delays = {"Input": [2, 0], "Output": [0, 3], "Internal": [4, 0]}
    plant = load({"G": ss(A, b, c, d, E=E, states=cell([["p"], ["v"], ["w"]]), delays=delays)})

    def expected(z):
        H = c @ np.linalg.solve(z * E - A, b) + d
        closed = H[:2, :2] + H[:2, 2:] @ np.linalg.solve(np.diag([z**4, 1]) - H[2:, 2:], H[2:, :2])
        return np.diag([1, z**-3]) @ closed @ np.diag([z**-2, 1])

    assert_response(plant, expected)
    assert (plant.nstates, plant.state_labels[:4]) == (12, ["p", "v", "w", "x[3]"])


def test_the_plant_keeps_its_states_before_those_of_a_delay(load):
    plant = load({"G": ss(delays={"Input": [1, 2], "Output": [1]})})
    np.testing.assert_array_equal(plant.A[:3, :3], A)


def test_each_entry_of_a_transfer_matrix_has_its_delay(load):
    IO = np.array([[1, 3], [7, 0]])
    gains, poles = np.array([[1.0, -2], [0.5, 3]]), np.array([[0.9, 0.8], [1.1, 1.1]])
    num, den = [[[0, k] for k in row] for row in gains], [[[1, -p] for p in row] for row in poles]
    plant = load({"G": tf(num, den, 1, IO=IO, Input=[0, 2])})
    assert_response(plant, lambda z: gains / (z - poles) / z ** (IO + np.array([0, 2])))
    assert np.isclose(plant.poles(), 1.1).sum() == 1


@pytest.mark.parametrize("kind", ["Input", "Output", "IO"])
def test_a_continuous_delay_is_refused_and_stays_readable(load, tmp_path, kind):
    with pytest.raises(co.InputError, match=r"G is .*delays of up to 1\.5.*has a sample_time"):
        load({"G": tf([[[0, 1.0]]], [[[1, 1.0]]], **{kind: [[1.5]]})})
    delays = read_variables(tmp_path / "a.mat")["G"].model().delays
    assert getattr(delays, kind.lower()).item() == 1.5


def test_a_tiny_gain_is_not_rounded_away(load):
    plant = load({"G": tf([[[0, 3e-18, 1e-20]]], [[[2, 1, 5.0]]])})
    assert_response(plant, lambda s: (3e-18 * s + 1e-20) / (2 * s**2 + s + 5))


def test_clustered_poles_survive(load):
    zeros = np.array([0.5 + 0.1j, 0.5 - 0.1j, -0.3])
    poles = np.r_[1 - 1e-3 * np.arange(1, 10), 0.99 + 0.01j, 0.99 - 0.01j]
    plant = load({"G": zpk([[zeros]], [[poles]], [[1e-9]], 0.1)})
    assert_response(plant, lambda z: 1e-9 * np.prod(z - zeros) / np.prod(z - poles), [1, *POINTS])


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("form", ["tf", "zpk"])
def test_shared_poles_are_realized_once(load, form, seed):
    rng = np.random.default_rng(seed)
    n, m, p, Ts = rng.integers(2, 6), rng.integers(1, 4), rng.integers(2, 4), 0.1 * (seed % 2)
    a, b, c = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(p, n))
    a = scipy.linalg.expm(Ts * a) if Ts else a * 10.0 ** rng.integers(-2, 3)
    units = 10.0 ** rng.integers(-4, 5, (p, 1)) * 10.0 ** rng.integers(-4, 5, m)
    columns = [scipy.signal.ss2tf(a, b, c, np.zeros((p, m)), j)[0] for j in range(m)]
    num = [[units[i, j] * columns[j][i] for j in range(m)] for i in range(p)]
    G = tf(num, [[np.poly(a)] * m] * p, Ts)
    if form == "zpk":
        zeros, gains = ([[f(v) for v in row] for row in num] for f in (np.roots, lambda v: v[1]))
        G = zpk(zeros, [[np.linalg.eigvals(a)] * m] * p, gains, Ts)
    plant = load({"G": G})
    assert plant.nstates == n
    assert_response(plant, lambda s: units * response(a, b, c, 0, s), rtol=1e-7)


def test_an_entry_may_be_zero_or_a_gain(load):
    plant = load(
        {"G": tf([[[0.0], [2.0]], [[0, 1.0], [1, 0.0]]], [[[1.0], [1.0]], [[1, 0.0], [1, 3.0]]])}
    )
    for s in POINTS:
        np.testing.assert_allclose(plant(s), [[0, 2], [1 / s, s / (s + 3)]], atol=1e-12)


def test_several_models_need_a_choice(load):
    variables = {"G": ss(), "K": ss(2 * A), "tuned": Opaque({"Kp": column(1)}, "pid")}
    with pytest.raises(co.InputError, match=r'names=\{"A": "G"\} or \{"A": "K"\}$'):
        load(variables)
    assert_same(load(variables, names={"A": "G"}))
    assert_same(load(variables, names={"A": "K.A", "B": "K.B"}), A=2 * A)


def test_plain_matrices_come_before_an_object(load):
    assert_same(load(MATRICES | {"Ts": 0.1, "K": ss(2 * A, Ts=0)}))


def test_an_object_made_from_plain_matrices_tells_their_sample_time(load):
    workspace = MATRICES | {"Ts": 0.1}
    assert_same(load(workspace | {"G": ss(Ts=0)}), 0.0)
    assert_same(load(workspace | {"Gd": sampled()}), 0.0)
    with pytest.raises(co.InputError, match="G is the same plant with a delay"):
        load(workspace | {"G": ss(delays={"Input": [1, 0]})})


def sampled():
    return ss(*scipy.signal.cont2discrete((A, B, C, D), 0.1)[:4])


def test_a_design_discretizes_an_object(load, tmp_path):
    load({"G": ss(Ts=0), "W": column([1, 2, 3]), "Ts": 5.0})
    text = 'plant = "a.mat"\ndt = 0.1\nQ = "W"\nR = 1\nhorizon = 3\nx0 = [1, 0, 0]'
    (tmp_path / "d.toml").write_text(text)
    design = co.load_design(tmp_path / "d.toml")
    np.testing.assert_allclose(design.plant.A, scipy.linalg.expm(0.1 * A))
    assert design.options["Q"].tolist() == [1, 2, 3]


def test_another_unit_of_time_is_pointed_out(load):
    with pytest.warns(UserWarning, match="time unit of G is minutes"):
        assert_same(load({"G": ss(TimeUnit_=np.array(["minutes"]))}))


@pytest.mark.parametrize(
    ("G", "options", "message"),
    [
        (ss(Ts=0), {"dt": 0.1}, "G is continuous"),
        (ss(), {"dt": 0}, "G is discrete"),
        (ss(E=np.ones((3, 3))), {}, "E is singular"),
        (ss(A * np.nan), {}, "finite"),
        (ss(B=B[:2]), {}, r"sizes.*ssdata\(G\)"),
        (ss(delays={"Input": [0.5, 0]}), {}, "whole number"),
        (ss(delays={"Input": [1e12, 0]}), {}, "size limit"),
        (ss(delays={"Transport": [1]}), {}, "unknown kind"),
        (tf([[[1, 0.0]]], [[[0, 1.0]]]), {}, "more zeros than poles"),
        (tf([[[2.0]]], [[[1.0]]]), {}, "static gain"),
        (zpk([[[]]], [[[1j, -2j]]], [[1]]), {}, "conjugate pairs"),
        (Opaque({"x": NONE}, "idtf"), {}, r"G is a MATLAB idtf object.*plant = ss\(G\)"),
        (Opaque({"x": NONE}, "idnlarx"), {}, r"linearize\(G"),
    ],
)
def test_what_cannot_be_read_is_named(load, G, options, message):
    with pytest.raises(co.InputError, match=message) as error:
        load({"data": Opaque({"x": NONE}, "iddata"), "G": G}, **options)
    assert "(data)" not in str(error.value)


def test_without_mat_io_the_error_names_it(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(co.InputError, match=r"pip install mat-io.*ssdata\(G\)"):
        load({"G": ss()})
    assert_same(load(MATRICES | {"G": ss(), "Ts": 0.1}))


def test_a_damaged_object_is_an_input_error(tmp_path):
    matio.save_to_mat(path := tmp_path / "a.mat", {"G": ss()}, version="v7", do_compression=False)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for end in range(0, len(whole) - 8, len(whole) // 30):
        path.write_bytes(whole[:end])
        with pytest.raises(co.InputError):
            co.load_plant(path)
    for at in rng.integers(len(whole), size=200):
        path.write_bytes(whole[:at] + rng.bytes(1) + whole[at + 1 :])
        with contextlib.suppress(co.InputError):
            assert co.load_plant(path).A.shape == A.shape


def test_an_object_does_not_lead_to_another_file(tmp_path):
    matio.save_to_mat(tmp_path / "a.mat", {"G": ss()}, version="v7.3")
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["#refs#/other"] = h5py.ExternalLink("b.mat", "/")
    with pytest.raises(co.InputError, match="is a link"):
        co.load_plant(tmp_path / "a.mat")
