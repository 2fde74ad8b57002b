import contextlib
import json
import pickle
import re
import struct
import tracemalloc
import zipfile
import zlib

import control as ct
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import ctrlopt as co
from tests.files.samples import MATRICES, A, B, C, D, assert_same, save_v73


def _json(path, variables):
    path.write_text(json.dumps(variables, default=np.ndarray.tolist))


def _toml(path, variables):
    path.write_text("\n".join(f"{k} = {np.array(v).tolist()}" for k, v in variables.items()))


def _folder(path, variables):
    path.mkdir()
    for name, value in variables.items():
        np.savetxt(path / f"{name}.csv", np.atleast_1d(value), delimiter=",")


WRITERS = {
    "v4.mat": lambda path, variables: scipy.io.savemat(path, variables, format="4"),
    "v6.mat": scipy.io.savemat,
    "v7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": save_v73,
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "a.json": _json,
    "a.toml": _toml,
    "folder": _folder,
}
MATLAB = ["v6.mat", "v7.mat", "v73.mat"]


@pytest.fixture
def load(tmp_path):
    def write_and_load(variables, kind="v7.mat", **options):
        WRITERS[kind](tmp_path / kind, variables)
        return co.load_plant(tmp_path / kind, **options)

    return write_and_load


@pytest.mark.parametrize("kind", WRITERS)
class TestEveryFormat:
    @pytest.mark.parametrize(
        ("timebase", "given", "dt"),
        [
            ({"dt": 0.1}, None, 0.1),
            ({"Ts": -1}, None, True),
            ({"TS": 0}, None, 0.0),
            ({"Ts": 2}, 0, 0.0),
        ],
    )
    def test_the_sample_time(self, load, kind, timebase, given, dt):
        assert_same(load(MATRICES | timebase, kind, dt=given), dt)

    def test_no_sample_time_is_assumed(self, load, kind):
        with pytest.raises(co.InputError, match="pass dt=0 for continuous"):
            load(MATRICES, kind)

    def test_small_letters_and_flat_vectors(self, load, kind):
        plant = load({"a": A, "b": B[:, 0], "c": C[0], "d": 0, "ts": 0.1}, kind)
        assert_same(plant, B=B[:, :1], D=np.zeros((1, 1)))

    def test_a_transpose_is_not_guessed(self, load, kind):
        with pytest.raises(co.InputError, match=r"B must have shape \(3, inputs\).*transposed"):
            load({"A": A, "B": B.T}, kind, dt=0)

    def test_a_mass_matrix_is_never_ignored(self, load, kind):
        E = np.array([[2e-9, 1e-9, 0], [0, 4, 0], [1e8, 0, 1e9]])
        plant = load({"A": E @ A, "B": E @ B, "E": E}, kind, dt=0)
        np.testing.assert_allclose(np.hstack([plant.A, plant.B]), np.hstack([A, B]), atol=1e-11)

    def test_two_plants_need_names(self, load, kind, tmp_path):
        other = {"A": np.eye(2), "B": np.ones((2, 1)), "C": np.ones((1, 2)), "D": 3}
        with pytest.raises(co.InputError, match='"A": "Abare", "B": "Bbare"'):
            load(other | {"Abare": A, "Bbare": B}, kind, dt=0)
        plant = co.load_plant(tmp_path / kind, dt=0.1, names={"A": "Abare", "B": "Bbare"})
        assert_same(plant, C=np.eye(3), D=np.zeros((3, 2)))


@pytest.mark.parametrize("kind", [*MATLAB, "a.json"])
def test_one_struct_with_names(load, kind):
    states = ["höhe", "$v$", "_w"]
    cell = states if kind in ("v73.mat", "a.json") else np.array(states, object)
    plant = load({"sys": {"A": A, "Bu": B, "C": C, "Du": D, "StateName": cell}, "Ts": 0.1}, kind)
    assert_same(plant)
    assert plant.state_labels == states


@pytest.mark.parametrize("kind", ["v4.mat", *MATLAB])
def test_sparse_and_integer_matrices_become_dense_floats(load, kind):
    plant = load(
        MATRICES | {"A": scipy.sparse.csc_array(A), "C": np.uint8([[1, 0, 200]])}, kind, dt=0.1
    )
    assert_same(plant, C=np.array([[1.0, 0, 200]]))


def test_a_packed_plant_and_a_second_order_one(load):
    assert_same(load({"ABCD": np.block([[A, B], [C, D]]), "nx": 3}, dt=0.1))
    M, damping = np.diag([1.0, 2, 3]), np.ones((3, 3))
    plant = load({"M": M, "D": damping, "K": A, "B": B, "C": C}, dt=0)
    np.testing.assert_allclose(plant(2j), C @ np.linalg.solve(-4 * M + 2j * damping + A, B))


def test_parameters_with_small_letters_are_not_matrices(load):
    assert_same(load(MATRICES | {"a": 1, "b": 2, "c": 3, "d": 4, "e": 5}, dt=0.1))
    assert_same(load({"A": A, "B": B, "C": C, "d": 4, "E": np.zeros((0, 0))}, dt=0.1), D=0 * D)


def test_a_discretized_pair_shares_the_plain_output_matrix(load):
    plant = load(MATRICES | {"Ad": 2 * A, "Bd": 2 * B, "Ts": 0.1}, names={"A": "Ad", "B": "Bd"})
    assert_same(plant, A=2 * A, B=2 * B)


def test_names_settle_a_doubt(load):
    variables = MATRICES | {"Ad": 2 * A, "Bd": 2 * B, "Ts": 0.1}
    assert_same(load(variables, names={"A": "A", "dt": "Ts"}))
    assert_same(load(variables | {"E": A}, names={"A": "Ad", "E": None}), A=2 * A, B=2 * B)
    assert load({"a": 0.5, "b": 2, "F": A}, dt=0, names={"A": "a"}).A == 0.5
    assert load({"M": A, "D": A, "K": A, "B": B, "Cp": C}, dt=0, names={"C": "Cp"}).noutputs == 1


def test_a_packed_plant_keeps_its_mass_matrix(load):
    packed = np.block([[2 * A, 2 * B], [C, D]])
    assert_same(load({"ABCD": packed, "nx": 3, "E": 2 * np.eye(3)}, dt=0.1))


def test_a_name_must_be_text_that_can_be_saved(load):
    with pytest.raises(co.InputError, match="half of a Unicode character"):
        load(MATRICES | {"inputs": ["u", "\ud800"]}, "a.json", dt=0)


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"Ts": 0.1, "dt": 0.2}, {"dt": None}, "two sample times"),
        ({"Ts": -3}, {"dt": None}, "Ts must be a sample time"),
        ({}, {"dt": "fast"}, "dt must hold real numbers"),
        ({"a": 2 * A}, {}, "more than one plant"),
        ({"b": 2 * B}, {}, "B may be B or b"),
        ({"B": B[:, :1], "D": [], "d": 0.3}, {}, "d may be D or a parameter"),
        ({"A": A[:2]}, {}, "square"),
        ({"A": A + 1j}, {}, "real numbers"),
        ({"A": A * np.nan}, {}, "finite"),
        ({"A": "text"}, {}, "real numbers"),
        ({"B": []}, {}, "no matrix B.*names="),
        ({"C": C.T}, {}, "transposed"),
        ({"D": 2}, {}, r"D must have shape \(1, 2\)"),
        ({"E": np.ones((3, 3))}, {}, "E is singular"),
        ({"E": B}, {}, '"E": None'),
        ({"InputDelay": [0, 2]}, {}, "delay"),
        ({"states": np.array(["a", "b.c", "d"], object)}, {}, "'b.c'"),
        ({}, {"names": {"A": "Abare"}}, "no variable 'Abare'; it holds A, B"),
        ({}, {"names": {"F": "A"}}, "its keys are"),
        ({}, {"names": ["A"]}, "names must be like"),
        ({"s": {"A": A, "B": B}}, {}, '"A": "s.A"'),
        ({"Ad": A, "Bd": B, "Ts": 0.1}, {"dt": None, "names": {"A": "A"}}, "pass dt=0 if"),
        ({"A_c": A, "B_c": B, "Ts": 0.1}, {"dt": None, "names": {"A": "A_c"}}, "pass dt=0 if"),
        ({"Ad": A, "Bd": B, "E": A}, {"names": {"A": "Ad"}}, "E may be this plant's E or"),
        ({"D": [], "C1": C, "D22": D}, {"names": {"C": "C1"}}, "D22 may be this plant's D or"),
        ({"A": [], "B": [], "F": A, "a": 1, "b": 2}, {}, "a may be only a parameter"),
        ({"A": [], "B": [], "D": [], "F": A} | dict.fromkeys("mkdb", 1), {}, "m may be only"),
        ({"C": {"data": C}}, {}, '"C": "C.data"'),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(load, variables, options, message):
    with pytest.raises(co.InputError, match=f"v7.mat: .*{message}"):
        load(MATRICES | variables, **{"dt": 0} | options)


@pytest.mark.parametrize("name", ["absent.mat", "absent", "A.csv", "", 3, "a\0b.mat", "x" * 5000])
def test_a_bad_path_is_an_input_error(name):
    with pytest.raises(co.InputError):
        co.load_plant(name, dt=0)


def test_a_pickle_is_never_opened(load, monkeypatch):
    monkeypatch.setattr(pickle, "load", None)
    with pytest.raises(co.InputError, match="A is a pickled object"):
        load({"A": scipy.sparse.csr_array(A), "B": B}, "a.npz", dt=0)
    assert_same(load(MATRICES | {"notes": {"by": "me"}}, "a.npz", dt=0.1))


@pytest.mark.parametrize("kind", ["v7.mat", "a.json", "folder"])
@pytest.mark.parametrize("form", ["mat{}", "{}_aug", "data_{}", "plant{}d", "{}mat", "Matrix{}"])
def test_the_other_matrices_are_named_like_a_and_b(load, tmp_path, kind, form):
    names = {letter: form.format(letter) for letter in "AB"}
    with pytest.raises(co.InputError, match=json.dumps(names)):
        load({form.format(letter): M for letter, M in MATRICES.items()}, kind, dt=0.1)
    assert_same(co.load_plant(tmp_path / kind, dt=0.1, names=names))
    assert_same(co.load_plant(tmp_path / kind, dt=0.1, names={"A": names["A"]}))


@pytest.mark.parametrize(
    ("written", "role"),
    [
        *[(("A", "B", name), "C") for name in ("matC", "C_matrix", "Cd", "C:", "output_matrix")],
        (("A", "B", "C (1)"), "C"),
        (("A", "B", "C", "Dmat"), "D"),
        (("Phi", "Gamma", "H"), "C"),
        (("Phi", "Gamma", "Cd"), "C"),
        (("matA", "matB", "Cmat"), "C"),
    ],
)
def test_a_matrix_under_a_like_name_is_not_taken_for_absent(load, written, role):
    variables, names = (
        dict(zip(written, (A, B, C, D), strict=False)),
        dict(zip("AB", written, strict=False)),
    )
    with pytest.raises(co.InputError, match=re.escape(f'names={{"{role}": "{written[-1]}"}}')):
        load(variables, "a.json", dt=0.1, names=names)
    plant = load(variables, "a.json", dt=0.1, names=names | {role: written[-1]})
    np.testing.assert_array_equal(getattr(plant, role), MATRICES[role])
    assert not load(variables, "a.json", dt=0.1, names=names | {role: None}).D.any()


@pytest.mark.parametrize(
    ("variables", "chosen", "doubt"),
    [
        ({"Ac": A, "Bc": B, "Cc": C, "Ad": A, "Bd": B}, "Ad", "Cc"),
        ({"sys": {"A": A, "B": B}, "C": C}, "sys.A", "C"),
        ({"A1": A, "B1": B, "A2": A, "B2": B, "C2": C}, "A1", "C2"),
    ],
)
def test_a_c_from_elsewhere_is_asked_about(load, variables, chosen, doubt):
    with pytest.raises(co.InputError, match=f'"C": "{doubt}"'):
        load(variables, dt=0, names={"A": chosen})


def test_the_d_that_goes_with_a_named_c_is_asked_about(load):
    with pytest.raises(co.InputError, match='"D": "Dp"'):
        load({"A": A, "B": B, "Cp": C, "Dp": D}, dt=0, names={"C": "Cp"})


def test_the_matrices_of_another_plant_are_not_asked_about(load):
    variables = {"A1": A, "B1": B, "Ad": A, "Bd": B, "Cd": C, "Ed": A}
    assert_same(load(variables, dt=0.1, names={"A": "A1"}), C=np.eye(3), D=np.zeros((3, 2)))


def test_other_variables_are_not_asked_about(load):
    others = {
        "C1": C,
        "Co": A,
        "Cov": A,
        "Cd": 0.3,
        "H": A,
        "Cmat": np.eye(3),
        "matA": A,
        "matB": B,
    }
    assert_same(load({"A": A, "B": B} | others, dt=0.1), C=np.eye(3), D=np.zeros((3, 2)))


@pytest.mark.parametrize("kind", ["a.json", "a.npz", "folder"])
@pytest.mark.parametrize("name", ["C ", " C", "C\u00a0", "\u200bC", "\u0421", "\uff23"])
def test_a_name_is_read_as_it_looks(load, kind, name):
    assert_same(load({"A": A, "B": B, name: C, "D": D, "dt ": 0.1}, kind))


def test_two_names_that_look_the_same_are_refused(load):
    with pytest.raises(co.InputError, match="both 'C' and 'C '"):
        load(MATRICES | {"C ": 2 * C}, "a.json", dt=0)


def test_numbers_may_be_quoted_and_names_may_be_numbers(load):
    quoted = {name: M.astype(str) for name, M in MATRICES.items()}
    plant = load({"sys": quoted | {"inputs": ["1", "2"]}, "Ts": " 1e-1"}, "a.json")
    assert_same(plant)
    assert plant.input_labels == ["1", "2"]
    with pytest.raises(co.InputError, match="'1,500'"):
        load({"A": [["1,500"]], "B": [["1"]]}, "a.json", dt=0)


def test_a_unit_in_the_name_of_the_sample_time_counts(load):
    assert_same(load(MATRICES | {"Ts_ms": 100}, names={"dt": "Ts_ms"}))


@pytest.mark.parametrize("kind", ["v4.mat", *MATLAB, "a.npz", "a.json"])
def test_a_damaged_file_is_an_input_error(tmp_path, kind):
    variables = {"dt": 0.1, "D": D, "C": C, "B": B, "A": A}
    if kind.endswith(".mat"):
        variables["A"] = scipy.sparse.csc_array(A)
    WRITERS[kind](path := tmp_path / kind, {"s": variables} if kind == "v6.mat" else variables)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for end in range(0, len(whole) - 8, len(whole) // 60):
        path.write_bytes(whole[:end])
        with pytest.raises(co.InputError):
            co.load_plant(path)
    for at in rng.integers(len(whole), size=300):
        path.write_bytes(whole[:at] + rng.bytes(1) + whole[at + 1 :])
        with contextlib.suppress(co.InputError):
            plant = co.load_plant(path)
            assert kind != "a.npz" or np.array_equal(plant.A, A)  # only it has checksums throughout


@pytest.mark.parametrize(("part", "at", "value"), [("jc", -1, 0), ("jc", 1, 99), ("ir", 0, 3)])
def test_a_bad_sparse_index_is_not_followed(tmp_path, part, at, value):
    save_v73(tmp_path / "a.mat", {"A": scipy.sparse.csc_array(A), "B": B})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["A"][part][at] = value
    with pytest.raises(co.InputError, match="damaged"):
        co.load_plant(tmp_path / "a.mat", dt=0)


def _huge_npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        for name in "AB":
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
                np.lib.format.write_array_header_1_0(file, header)


def _huge_hdf5(path):
    save_v73(path, {"B": B})
    with h5py.File(path, "r+") as file:
        file.create_dataset("A", (10**6, 10**6), float, chunks=(100, 100))


def _huge_struct(path):
    scipy.io.savemat(path, {"s": MATRICES})
    data = path.read_bytes()
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + data[136:] + bytes(10_000))
    path.write_bytes(data[:128] + struct.pack("<II", 15, len(packed)) + packed)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", _huge_npz),
        ("a.mat", _huge_hdf5),
        ("a.mat", _huge_struct),
        (
            "a.mat",
            lambda path: scipy.io.savemat(path, {"A": scipy.sparse.eye_array(50_000), "B": B}),
        ),
        ("a", lambda path: (path.mkdir(), (path / "A.csv").write_text("1\n" * 100_000))),
    ],
)
def test_a_huge_plant_is_refused_before_it_is_allocated(tmp_path, name, write):
    write(tmp_path / name)
    tracemalloc.start()
    with pytest.raises(co.InputError, match="size limit"):
        co.load_plant(tmp_path / name, dt=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


class TestDesigns:
    MPC = "Q = 1\nR = 1\nhorizon = 5\nx0 = [1, 0]\n"
    CART = ct.ss([[0, 1], [0, -0.5]], [[0], [1]], np.eye(2), 0)

    def design(self, folder, text, **variables):
        (folder / "plants").mkdir(exist_ok=True)
        scipy.io.savemat(
            folder / "plants" / "p.mat", {"A": self.CART.A, "B": self.CART.B} | variables
        )
        (folder / "d.toml").write_text(text)
        return co.load_design(folder / "d.toml")

    @pytest.mark.parametrize(
        ("keys", "variables"),
        [
            ('plant = "plants/p.mat"\ndt = 0.2', {"Ts": 0}),
            ('plant = "plants/p.mat"\nsample_time = 0.2', {"Ts": 0}),
            ("plant = 'plants\\p.mat'\ndt = 0\nsample_time = 0.2", {}),
            ("a = [[0, 1], [0, -0.5]]\nb = [0, 1]\nTs = 0\nSample_Time = 0.2", {}),
        ],
    )
    def test_a_continuous_plant_is_discretized(self, tmp_path, keys, variables):
        design = self.design(tmp_path, self.MPC + keys + '\nstates = ["p", "v"]', **variables)
        plant, expected = pickle.loads(pickle.dumps(design)).plant, ct.c2d(self.CART, 0.2)
        assert (plant.dt, plant.state_labels) == (0.2, ["p", "v"])
        np.testing.assert_allclose(
            np.hstack([plant.A, plant.B]), np.hstack([expected.A, expected.B])
        )

    def test_a_weight_may_name_a_variable(self, tmp_path):
        text = self.MPC.replace("Q = 1", 'Q = "W"') + 'plant = "plants/p.mat"\nu_min = "-Inf"'
        design = self.design(tmp_path, text + '\nx_max = ["Inf", 2]', Ts=-1, W=[3, 4], R=99)
        assert (design.options["Q"].tolist(), design.options["R"]) == ([3, 4], 1)
        assert (design.options["u_min"], design.options["x_max"]) == (-np.inf, [np.inf, 2])
        assert design.plant.dt is True

    @pytest.mark.parametrize(
        ("keys", "variables", "message"),
        [
            ('plant = "plants/p.mat"', {}, "p.mat: it gives no sample time"),
            ('plant = "plants/p.mat"\nsample_time = 1', {}, "no sample time"),
            ('plant = "plants/p.mat"', {"Ts": 0}, "add a sample_time"),
            ('plant = "plants/p.mat"\ndt = 0.2', {"Ts": 0.1}, "discrete already"),
            ('plant = "plants/p.mat"\nA = 1', {}, "both a plant and a matrix A"),
            ('plant = "plants/p.mat"\ndt = 0.2\nsample_time = 1', {"Ts": 0}, "differ"),
            ('plant = "q.mat"', {}, "q.mat: cannot read"),
            ("A = 1\nB = 1\ndt = 1\nTs = 2", {}, "given twice"),
            ("A = 1000\nB = 1\ndt = 0\nsample_time = 10", {}, "overflows"),
        ],
    )
    def test_a_doubtful_timebase_is_refused(self, tmp_path, keys, variables, message):
        with pytest.raises(co.InputError, match=message):
            self.design(tmp_path, self.MPC + keys, **variables)
