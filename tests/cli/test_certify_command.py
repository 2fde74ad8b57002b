import pytest

import ctrlopt as co
from ctrlopt.cli import main


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        ("primal-dual --step 0.15 --mu 9", 0, "0.985017"),
        ("primal-dual --mu 9", 0, "step=0.197802"),
        ("primal-dual --step 0.1 --mu 9 --singular-values 0.5 2", 0, "0.9975009"),
        ("primal-dual --step 0.15 --mu 3 --multipliers fixed", 1, "no proof found"),
        ("primal-dual-flow --mu 9", 0, "0.099887"),
        ("gradient-descent --step 0.3", 1, "diverges on this instance"),
        ("gradient-descent --step -1", 2, "step must be positive"),
        ("heavy-ball --step 0.1 --momentum 0.2", 0, "proved"),
        ("nesterov --step 0.1 --momentum 0.5", 0, "proved"),
        ("triple-momentum", 0, "0.68377"),
        ("proximal-gradient", 0, "0.81818"),
        ("proximal-gradient-flow --mu 0.1", 0, "proved"),
        ("douglas-rachford --step 0.3 --relaxation 2", 0, "0.53846"),
        ("admm --penalty 3 --singular-values 1 0", 2, "full row rank"),
        ("chambolle-pock --step 0.3 --dual-step 1", 0, "proved"),
    ],
)
def test_each_algorithm(arguments, code, text, capsys):
    assert main(["certify", *arguments.split(), "--m", "1", "--L", "10"]) == code
    assert text in capsys.readouterr()[code == 2]


def test_saving(tmp_path):
    assert (
        main(["certify", "admm", "--m", "1", "--L", "4", "--save", str(tmp_path / "a.json")]) == 0
    )
    assert co.load_certificate(tmp_path / "a.json").algorithm.penalty == pytest.approx(2, rel=1e-4)
