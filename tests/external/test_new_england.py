"""The New England power grid, as distributed with LQRSP."""

from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.io

import ctrlopt as co

FILE = Path(__file__).parents[3] / "shared" / "files" / "neData.mat"


@pytest.mark.skipif(not FILE.exists(), reason="no published plant files beside this checkout")
@pytest.mark.parametrize("reweight", [0, 5])
def test_few_links_lose_little(reweight):
    data = scipy.io.loadmat(FILE)
    plant, gammas = (
        ct.ss(data["A"], data["B2"], np.eye(75), 0),
        np.logspace(-4, 0 if reweight else 1, 40),
    )
    path = co.sparse_lqr(
        plant, data["Q"], data["R"], gammas, disturbance=data["B1"], reweight=reweight
    )
    design = path.sparsest(0.017)
    assert design.nnz <= 45
    assert design.centralized_cost == pytest.approx(344.402753, abs=1e-6)
    assert ct.norm(design.closed_loop(), 2) ** 2 == pytest.approx(design.cost, rel=1e-8)
