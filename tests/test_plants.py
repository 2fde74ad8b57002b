import numpy as np
import pytest

import ctrlopt as co


def test_the_chain_has_the_frequencies_of_a_string():
    frequencies = np.sort(co.plants.mass_spring(5).poles().imag)[5:]
    np.testing.assert_allclose(frequencies, 2 * np.sin(np.arange(1, 6) * np.pi / 12))


def test_rendezvous_matches_the_closed_form():
    n, t = 0.001, 700.0
    s, c = np.sin(n * t), np.cos(n * t)
    positions = [
        [4 - 3 * c, 0, 0, s / n, 2 * (1 - c) / n, 0],
        [6 * (s - n * t), 1, 0, -2 * (1 - c) / n, (4 * s - 3 * n * t) / n, 0],
        [0, 0, c, 0, 0, s / n],
    ]
    np.testing.assert_allclose(co.plants.rendezvous(n, dt=t).A[:3], positions, atol=1e-9)


@pytest.mark.parametrize("size", [10**12, 10**30, 1e12])
@pytest.mark.parametrize("name", ["diffusion", "mass_spring", "platoon", "swift_hohenberg"])
def test_a_plant_that_cannot_fit_in_memory_is_refused(name, size):
    with pytest.raises(co.InputError, match="half of this machine's memory"):
        getattr(co.plants, name)(size)


def test_the_chain_needs_memory_for_each_pair_of_masses():
    with pytest.raises(co.InputError, match="1,000,000 masses has dense matrices"):
        co.plants.mass_spring(10**6)


@pytest.mark.parametrize("arguments", [{"mean_motion": 1e200}, {"dt": 1e300}])
def test_a_plant_that_overflows_is_refused(arguments):
    with pytest.raises(co.InputError, match="overflows"):
        co.plants.rendezvous(**arguments)
