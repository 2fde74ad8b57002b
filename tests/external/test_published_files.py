"""Plant files as other projects saved them."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

import ctrlopt as co

FOLDER = Path(__file__).parents[3] / "shared" / "files"
pytestmark = pytest.mark.skipif(
    not FOLDER.exists(), reason="no published files beside this checkout"
)


def load(name, **options):
    return co.load_plant(FOLDER / f"{name}.mat", dt=0, **options)


def raw(name):
    return scipy.io.loadmat(FOLDER / f"{name}.mat", spmatrix=False)


@pytest.mark.parametrize("name", ["building", "CDplayer", "pde"])
def test_the_frequency_response_is_the_stored_one(name):
    data = raw(name)
    magnitude = np.abs(load(name)(1j * data["w"].ravel(), squeeze=False))
    np.testing.assert_allclose(magnitude.T.reshape(data["mag"].shape), data["mag"], rtol=1e-6)


def test_version_7_3_is_transposed_back():
    plant = load("heli")
    assert plant.B.shape == (28, 6)
    assert plant.A[0, 3] == pytest.approx(0.99857378)


def test_a_descriptor_system_is_converted():
    data, plant = raw("rail_1357"), load("rail_1357")
    A = data["A"].toarray()
    np.testing.assert_allclose(data["E"] @ plant.A, A, atol=1e-12 * np.abs(A).max())


def test_a_second_order_system_is_converted():
    M, D, K, B, C = (raw("LF10")[name].toarray() for name in "MDKBC")
    plant = load("LF10")
    response = plant.C @ np.linalg.solve(3j * np.eye(36) - plant.A, plant.B)
    np.testing.assert_allclose(response, C @ np.linalg.solve(-9 * M + 3j * D + K, B), rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [("abcd_mimo", (3, 2, 2)), ("dotvex_sys", (4, 2, 2)), ("quadcopter_abcd", (12, 4, 12))],
)
def test_sizes(name, sizes):
    plant = load(name)
    assert (plant.nstates, plant.ninputs, plant.noutputs) == sizes
    with pytest.raises(co.InputError, match="no sample time"):
        co.load_plant(FOLDER / f"{name}.mat")


def test_the_input_of_the_grid_is_B2():
    np.testing.assert_array_equal(load("neData").B, raw("neData")["B2"])


def test_a_workspace_needs_names():
    with pytest.raises(co.InputError, match="Abare"):
        load(name := "Trim_M0p22ALT20_LinDATA")
    np.testing.assert_array_equal(
        load(name, names={"A": "Abare", "B": "Bbare"}).D, raw(name)["Dbare"]
    )


def saved(name, **options):
    return co.load_plant(FOLDER / f"{name}.mat", **options)


def test_an_ss_object():
    plant = saved("ssModel")
    assert (plant.nstates, plant.ninputs, plant.noutputs, plant.dt) == (9, 9, 3, 60)
    assert plant.A[0, 0] == pytest.approx(0.99738253)
    assert (plant.input_labels[0], plant.output_labels[0]) == ("Power1", "T1")


def test_identified_models():
    plant = saved("AeroShield_GreyboxModel_Linear")
    assert (plant.A[1, 0], plant.B[1, 0], plant.dt) == pytest.approx((-66.592365, 41.798411, 0))
    plant = saved("moto_ss")
    assert (plant.A[0, 1], plant.dt) == pytest.approx((781259.09, 0))
    assert plant.input_labels == ["Input Voltage"]


def test_a_tf_object():
    s = 1j * np.geomspace(1, 1e4, 9)
    expected = -426857.07 / np.polyval([1, 346.55055, -5217.9458, -819366.1], s)
    np.testing.assert_allclose(saved("MagnetoShield_Models_Greybox_TF")(s), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "message"),
    [("sys", r"idtf.*plant = ss\(sys\)"), ("HeatShield_Models_Blackbox", r"ss\(model_process\)")],
)
def test_other_objects_are_refused_with_the_line_that_exports_them(name, message):
    with pytest.raises(co.InputError, match=message):
        saved(name)


def test_matrices_with_a_prefix():
    names = {"A": "matA", "B": "matB"}
    plant = saved("FloatShield_LinearSS_Discrete_Matrices_25ms", dt=0.025, names=names)
    assert plant.C.tolist() == [[1, 0, 0]]
