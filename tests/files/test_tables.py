import numpy as np
import pytest

import ctrlopt as co
from tests.files.samples import MATRICES, A, B, assert_same


def table(M, delimiter=",", mark=".", cell="{}"):
    rows = [[cell.format(repr(float(x)).replace(".", mark)) for x in row] for row in M]
    return "".join(delimiter.join(row) + "\n" for row in rows)


def heading(M, delimiter=",", name="x{}"):
    return delimiter.join(name.format(j) for j in range(M.shape[1])) + "\n"


def labelled(M, name):
    return "".join(f"{name.format(i)},{line}\n" for i, line in enumerate(table(M).splitlines()))


STYLES = {
    "semicolons": lambda M: table(M, ";", ","),
    "semicolons and points": lambda M: table(M, "; "),
    "tabs": lambda M: table(M, "\t", ","),
    "spaces": lambda M: table(M, "   ", cell="  {}"),
    "spaces after commas": lambda M: table(M, ", "),
    "quotes": lambda M: table(M, cell='"{}"'),
    "quoted decimal commas": lambda M: table(M, ",", ",", '"{}"'),
    "header": lambda M: heading(M) + table(M),
    "title": lambda M: "Größen, 2024; rev. 3\n\n" + table(M),
    "padded title": lambda M: (
        "My plant" + ";" * (M.shape[1] - 1) + "\n" + heading(M, ";") + table(M, ";", ",")
    ),
    "comment": lambda M: "# 1, 2, 3\n" + table(M),
    "hint": lambda M: "sep=;\n" + table(M, ";", ","),
    "blank rows": lambda M: "\n" + table(M).replace("\n", "\n,,\n \n"),
    "margins": lambda M: table(M).replace("\n", ",,\n"),
    "no last newline": lambda M: table(M).rstrip(),
    "row names": lambda M: "," + heading(M) + labelled(M, "row {}"),
    "row names under a word": lambda M: "name," + heading(M) + labelled(M, "r{}"),
    "pandas": lambda M: "," + heading(M, name="{}") + labelled(M, "{}"),
    "pandas with no index": lambda M: heading(M, name="{}") + table(M),
    "typography": lambda M: table(M).replace("-", "\u2212").replace("e", "D"),
}


def load(folder, encoding="utf-8", newline="\n", **files):
    for name, text in files.items():
        (folder / f"{name}.csv").write_bytes(text.replace("\n", newline).encode(encoding))
    return co.load_plant(folder, dt=None if "Ts" in files else 0.1)


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("style", STYLES)
def test_a_style_gives_the_clean_result(tmp_path, style, columns):
    matrices = MATRICES | {name: MATRICES[name][:, -columns:] for name in "BD"}
    assert_same(
        load(tmp_path, **{name: STYLES[style](M) for name, M in matrices.items()}), **matrices
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_any_encoding_and_line_end(tmp_path, encoding, newline):
    files = {name: "Größe\n" + table(M, ";", ",") for name, M in MATRICES.items()}
    assert_same(load(tmp_path, encoding, newline, **files, Ts="Ts\n0,1"))


def test_the_other_files_tell_a_decimal_comma_from_a_column(tmp_path):
    assert load(tmp_path, A="0,1\n2,3", B="0,5\n1,5").B.tolist() == [[0, 5], [1, 5]]
    assert load(tmp_path, A="0;1\n2;3", B="0,5\n1,5").B.tolist() == [[0.5], [1.5]]


def test_names_have_files_of_their_own(tmp_path):
    plant = load(tmp_path, A=table(A), B=table(B), states="p;v, rel;w", inputs="left\nright\n")
    assert (plant.state_labels, plant.input_labels) == (["p", "v, rel", "w"], ["left", "right"])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"A": "1,2\n3"}, "A.csv: line 2 has 1 numbers"),
        ({"A": "1,2,3\n4,,6\n7,8,9"}, "line 2, column 2 is ''"),
        ({"A": "1;2\n1.234,5;4"}, "1.234,5"),
        ({"A": "1.5;2\n1,234;4"}, "decimals or thousands"),
        ({"A": '1,2\n"1,234",4'}, "decimals or thousands"),
        ({"A": "1,2\nend\n3,4"}, "line 2"),
        ({"A": "1.5;2\n3;4", "B": "0,5\n1,5"}, "decimals or columns"),
        ({"B": "0,05\n1,5"}, "'05'"),
        ({"B": "a,b\n"}, "no numbers"),
        ({"B": "\n"}, "B.csv: it is empty"),
        ({"C": "NaN,NaN\n1,0"}, "'NaN'"),
        ({"C": "#REF!,#REF!\n1,0"}, "#REF!"),
        ({"C": "1O,2\n1,0"}, "'1O'"),
        ({"C": "x,2\n1,0"}, "'x'"),
        ({"C": ",2\n1,0"}, "column 1 is ''"),
        ({"C": "1,inf"}, "finite"),
    ],
)
def test_a_doubtful_cell_is_named(tmp_path, files, message):
    with pytest.raises(co.InputError, match=message):
        load(tmp_path, **{"A": "1,2\n3,4", "B": "1\n2"} | files)


def test_other_files_in_the_folder_do_not_matter(tmp_path):
    plant = load(tmp_path, A=table(A), B=table(B), log="time,event\n0,start\n1,stop")
    assert_same(plant, C=np.eye(3), D=np.zeros((3, 2)))
