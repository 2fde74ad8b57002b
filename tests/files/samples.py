"""One plant, and writers for the formats that SciPy has none for."""

import h5py
import numpy as np
import scipy.sparse

A = np.array([[0.5, -1.25, 0.0], [2.0, 0.125, 3e-7], [0.0, 1500.5, -4.0]])
B = np.array([[1.0, 0.5], [0.0, -2.0], [0.25, 3.0]])
C = np.array([[1.0, 0.0, -0.5]])
D = np.array([[0.0, 0.75]])
MATRICES = {"A": A, "B": B, "C": C, "D": D}


def assert_same(plant, dt=0.1, **changes):
    for name, matrix in (MATRICES | changes).items():
        np.testing.assert_array_equal(getattr(plant, name), matrix, name, strict=True)
    assert repr(plant.dt) == repr(dt)


def _put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, entry in value.items():
            _put(node, field, entry)
    elif scipy.sparse.issparse(value):
        node, kind, value = group.create_group(name), "double", scipy.sparse.csc_array(value)
        node["data"], node["ir"], node["jc"] = (
            value.data,
            *(indices.astype("u8") for indices in (value.indices, value.indptr)),
        )
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    elif isinstance(value, str):
        codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
        node, kind = group.create_dataset(name, data=codes[:, None]), "char"
    elif isinstance(value, list):
        store = group.file.require_group("#refs#")
        links = [[_put(store, f"{name}{i}", text).ref for i, text in enumerate(value)]]
        node, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
