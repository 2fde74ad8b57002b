"""The vectorised twins do what the plain loops do, and touch no other entries."""

import collections
import copy

import numpy as np
import pytest

from ctrlopt.mpc.compiler import binding, native


def arguments(name, size, rng):
    M, (a, b, c), rows = rng.normal(size=(5, 40)), rng.normal(size=(3, 40)), rng.permutation(5)
    return {
        "dot": (a, b, size),
        "clear": (a, size),
        "set_scaled": (3.0, a, b, size),
        "add_scaled": (3.0, a, b, size),
        "rotate": (0.6, 0.8, a, b, size),
        "combine": (M, a, size % 6, b, c, size),
        "add_rows": (M, rows, rows, a, size % 6, b, 3, 3 + size),
        "reflect": (M[:, :size].copy(), rows, a, 3, -0.7, 0),
        "weigh": tuple(rng.normal(size=(4, 3, size))),
        "next_outside": (
            a,
            a - (np.arange(40) != 10),
            a + np.where(np.arange(40) == 20, -1, 1),
            2,
            2 + size,
        ),
    }[name]


@pytest.mark.parametrize("plain", native._TWINS, ids=lambda function: function.__name__)
def test_a_twin_agrees_with_its_loop(plain, capsys):
    name = plain.__name__
    example = arguments(name, 0, np.random.default_rng(0))
    fields = [f"f{i}" for i in range(len(example))]
    Table = collections.namedtuple(name, [*fields, "result"])
    # A table holds no bare floats, so those are written into the call.
    given = ", ".join(
        str(v) if isinstance(v, float) else f"t.{f}" for f, v in zip(fields, example, strict=True)
    )
    keep = "t.result[0] = " if plain.__annotations__["return"] else ""
    names = {name: plain}
    exec(f"def call(t, task):\n    {keep}{name}({given})\n    return 0", names)
    for size in (0, 1, 7, 8, 9, 24, 33):
        ours = arguments(name, size, np.random.default_rng(size))
        theirs, result = copy.deepcopy(ours), np.zeros(1)
        binding.bind(
            names["call"], Table(*(0 if isinstance(v, float) else v for v in ours), result)
        )(0)
        assert result[0] == pytest.approx(plain(*theirs) or 0)
        for found, expected in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-13)
    assert "slowly" not in capsys.readouterr().err
