import numpy as np
import pytest

import ctrlopt as co
from tests.files.samples import MATRICES, A, B, assert_same


def table(M, delimiter=",", mark=".", cell="{}"):
    rows = [[cell.format(repr(float(x)).replace(".", mark)) for x in row] for row in M]
    return "".join(delimiter.join(row) + "\n" for row in rows)


def heading(M, delimiter=",", name="x{}", start=0):
    return delimiter.join(name.format(start + j) for j in range(M.shape[1])) + "\n"


def labelled(M, name, start=0):
    lines = enumerate(table(M).splitlines(), start)
    return "".join(f"{name.format(i)},{line}\n" for i, line in lines)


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
    "R": lambda M: '"",' + heading(M, name='"V{}"') + labelled(M, '"{}"', 1),
    "numbered from 1": lambda M: "," + heading(M, start=1, name="{}") + labelled(M, "{}", 1),
    "a year in the title": lambda M: "2024 model\n" + table(M, ";", ","),
    "semicolons that end rows": lambda M: table(M).replace("\n", ";\n"),
    "bare points": lambda M: table(M, " ").replace(".0 ", ". "),
    "dashes": lambda M: table(M).replace("-", "\u2013"),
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


@pytest.mark.parametrize(
    ("files", "name", "matrix"),
    [
        ({"A": "0;1\n2;3", "B": "1E-05\n0,5"}, "B", [[1e-5], [0.5]]),
        ({"B": "1,2;\n3,4;"}, "B", [[1, 2], [3, 4]]),
        ({"B": '"","x"\n"1",5\n"2",6'}, "B", [[5], [6]]),
        ({"B": "0,0.5\n1,1.5", "C": "0,1\n0.5,0.5"}, "C", [[0, 1], [0.5, 0.5]]),
        ({"A": "0,1\n1.0,2.0\n3.0,4.0", "C": "0.0,1.0\n1.0,0.0"}, "C", [[0, 1], [1, 0]]),
    ],
)
def test_files_of_different_forms(tmp_path, files, name, matrix):
    assert (
        getattr(load(tmp_path, **{"A": "1,2\n3,4", "B": "1\n2"} | files), name).tolist() == matrix
    )


@pytest.mark.parametrize("names", [("Ad", "Bd"), ("Phi", "Gamma")])
@pytest.mark.parametrize("texts", [("1;0,1\n0;1", "0,5\n1,5"), ("0,1\n1,0.1\n0,1", "0\n0.5\n1.5")])
def test_the_square_matrix_decides_under_any_name(tmp_path, names, texts):
    for name, text in zip(names, texts, strict=True):
        (tmp_path / f"{name}.csv").write_text(text)
    plant = co.load_plant(tmp_path, dt=1, names=dict(zip("AB", names, strict=True)))
    assert (plant.A.tolist(), plant.B.tolist()) == ([[1, 0.1], [0, 1]], [[0.5], [1.5]])


@pytest.mark.parametrize("text", ["State name\np\nv", "0\np\nv", ",0\n0,p\n1,v", "1;p\n2;v"])
def test_names_may_have_a_heading_and_a_numbering(tmp_path, text):
    plant = load(tmp_path, A="1,2\n3,4", B="1\n2", states=text, inputs="t,u\n0,1\n0.1,2")
    assert (plant.state_labels, plant.input_labels) == (["p", "v"], ["u[0]"])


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
        ({"B": "=1/2,1\n=1/3,3"}, "'=1/2'"),
        ({"B": "~0.5,1\n~2e-3,3"}, "'~0.5'"),
        ({"C": "'1,'2\n1,0"}, "line 1, column 1"),
        ({"B": ",gain\n5,1\n7,2"}, "column 1 is ''"),
        ({"B": "0,5.0\n1,6.5"}, "first column may be numbers or only a numbering"),
        ({"C": "0,1\n1.0,0.5"}, "first row may be numbers or only a numbering"),
        ({"C": "name,0,1\ny,1.0,0.5"}, "first row may be"),
        ({"A": "1;0,1\n0;1", "B": "1.500\n2"}, "decimals or thousands"),
        ({"A": "0\n" * 6000}, "A.csv: it is past the size limit"),
        ({"A": "0," * 6000}, "A.csv: line 1 is past the size limit"),
        ({"B": "1\n" + "1" * 100_000 + "xx"}, "line 2"),
        ({"C": "1,inf"}, "finite"),
        ({"B": "left,right\n0.1,\n0.2,"}, "2 headings.*has 1 numbers"),
        ({"B": "left, right\n0.1,\n0.2,"}, "2 headings"),
        ({"B": "left,right\n0.1\n0.2"}, "2 headings"),
        ({"B": "left;right\n0.1;\n0.2;"}, "2 headings"),
        ({"B": "left\tright\n0.1\t\n0.2\t"}, "2 headings"),
        ({"B": ",left,right\np,0.1,\nv,0.2,"}, "column|headings"),
        ({"B": "name,left,right\np,0.1,\nv,0.2,"}, "3 headings"),
        ({"B": "a,b,c\n1,2,\n3,4,"}, "3 headings"),
        ({"B": "left,right\n0,1,0,2\n0,3,0,4"}, "2 headings.*has 4 numbers"),
        ({"C": "name,p,v\ny1,,\ny2,1,0"}, "line 2"),
        ({"B": "mode,u\n0,0.1\n1,0.2"}, "'mode' may be an input or only an index"),
        ({"B": "state,u\n1,0.2\n0,0.1"}, "'state' may be an input or only an index"),
        ({"B": "right,left\n1,2\n3,4", "inputs": "left,right"}, "same order"),
        ({"B": "Right (N),Left (N)\n1,2\n3,4", "inputs": "left\nright"}, "same order"),
        ({"B": "# right,left\n1,2\n3,4", "inputs": "left,right"}, "same order"),
        ({"B": "right,other\n1,2\n3,4", "inputs": "left,right"}, "same order"),
        ({"B": "u2,u1\nN,N\n1,2\n3,4", "inputs": "u1,u2"}, "same order"),
        ({"B": "l,r\n1,2\n3,4", "C": "1,0", "D": "r,l\n0,1"}, "headings of D.csv"),
        ({"A": "p,v\n1,2\n3,4", "C": "v,p\n1,0"}, "headings of C.csv"),
        ({"A": ",p,v\nv,1,2\np,3,4"}, "row labels of A.csv"),
        ({"B": "v,1\np,2", "states": "p,v"}, "row labels of B.csv"),
        ({"B": "v,p\n5,2", "states": "p,v"}, "headings of B.csv"),
        ({"C": "y,1,0\nz,0,1", "outputs": "z,y"}, "the outputs are"),
        ({"Ts": "rate (Hz)\n40"}, "in Hz; write the sample time in seconds"),
        ({"Ts": "Ts (10 ms)\n4"}, "in seconds"),
        ({"Ts": "Ts (мс)\n25"}, "in мс; write the sample time in seconds"),
        ({"Ts": "25 ms"}, "'25 ms'"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_doubtful_cell_is_named(tmp_path, files, message):
    with pytest.raises(co.InputError, match=message):
        load(tmp_path, **{"A": "1,2\n3,4", "B": "1\n2"} | files)


def test_other_files_in_the_folder_do_not_matter(tmp_path):
    plant = load(tmp_path, A=table(A), B=table(B), log="time,event\n0,start\n1,stop")
    assert_same(plant, C=np.eye(3), D=np.zeros((3, 2)))


@pytest.mark.parametrize(
    "files",
    [
        *(
            {"B": f"{word},u\n0,0.1\n1,0.2"}
            for word in ("state", "Index", "#", "Nr.", "Unnamed: 0")
        ),
        {"B": "state;u\n1;0,1\n2;0,2"},
        {"B": "u,state\n0.1,0\n0.2,1"},
        {"B": "name,index,u\np,0,0.1\nv,1,0.2", "inputs": "sep=,\nu"},
        {"B": "# state,u\n0.000e+00,0.1\n1.000e+00,0.2"},
        {"B": '"u"\n"1",0.1\n"2",0.2'},
        {"B": "mode,force\n0,0.1\n1,0.2", "inputs": "force"},
        {"B": "state,u\n0,0.1\n1,0.2", "inputs": "name\nu"},
        {"A": "k,p,v\n0,1,2\n1,3,4", "B": "state,u\n0,0.1\n1,0.2", "C": "y,p,v\n0,1,0\n1,0,1"},
    ],
    ids=str,
)
def test_an_index_column_is_not_an_input(tmp_path, files):
    plant = load(tmp_path, **{"A": "1,2\n3,4"} | files)
    assert (plant.A.tolist(), plant.B.tolist()) == ([[1, 2], [3, 4]], [[0.1], [0.2]])
    assert plant.C.tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("above", "files"),
    [
        ("u,d", {}),
        ("F1,F2", {}),
        ("My plant", {}),
        ("# cart, rev B", {}),
        ("left,right", {"inputs": "left,right"}),
        ("thrust,flap", {"A": "p,v\n1,2\n3,4"}),
    ],
)
def test_an_input_may_look_like_an_index(tmp_path, above, files):
    plant = load(tmp_path, **{"A": "1,2\n3,4", "B": f"{above}\n0,0.1\n1,0.2"} | files)
    assert plant.B.tolist() == [[0, 0.1], [1, 0.2]]


def test_headings_that_agree_or_only_differ_pass(tmp_path):
    files = {"A": ",x,v\nv,0,1\na,3,4", "B": "u1,u2\n1,2\n3,4", "C": "Plant, rev A, draft\n1,0"}
    assert load(tmp_path, **files, states="x,v", inputs="u0,u1").input_labels == ["u0", "u1"]


@pytest.mark.parametrize(
    ("text", "dt"),
    [
        *(
            (f"{above}\n25", 0.025)
            for above in ("Ts (ms)", "dt_ms", "T [msec]", "Ts/ms", "TS (MS)", "Ts\nms")
        ),
        ("# in milliseconds\n25", 0.025),
        ("Abtastzeit in ms;25", 0.025),
        ("Ts (µs)\n250", 0.00025),
        ("Ts (min)\n2", 120),
        ("Ts [h]\n0,5", 1800),
        *(
            (f"{above}\n0.025", 0.025)
            for above in (
                "Ts (s)",
                "h",
                "T_s",
                "Sample time (Ts)",
                "# min order model",
                "# 25 ms, or 40 Hz",
            )
        ),
        ("Ts (ms)\n-1", True),
    ],
)
def test_the_sample_time_is_converted_to_seconds(tmp_path, text, dt):
    assert load(tmp_path, "cp1252", A="1,2\n3,4", B="1\n2", Ts=text).dt == dt


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("1,,3\n4,5,6", "fill every cell"),
        ("1.5,2\n3,", "fill every cell"),
        ("1,NaN\n3,4", "missing"),
        ("1,2,from the data sheet\n3,4,guessed", "notes"),
        ("1,2\n3,4,guessed", "notes"),
        ("u,v,note\n1,2,measured\n3,4,", "notes"),
    ],
)
def test_advice_fits_the_cell(tmp_path, text, cure):
    with pytest.raises(co.InputError, match=cure) as error:
        load(tmp_path, A="1,2\n3,4", B=text)
    assert "thousands" not in str(error.value)


@pytest.mark.parametrize("name", ["C.txt", "C.xlsx", "C.csv.txt", "C.csv.csv"])
def test_a_matrix_in_another_format_is_not_taken_for_absent(tmp_path, name):
    (tmp_path / name).write_text("1,0")
    with pytest.raises(co.InputError, match=f"{name} is not read; save it as C.csv"):
        load(tmp_path, A="1,2\n3,4", B="1\n2")


def test_names_may_be_in_a_code_page(tmp_path):
    plant = load(tmp_path, "cp1252", A="1,2\n3,4", B="1\n2", states="Größe\nélan")
    assert plant.state_labels == ["Größe", "élan"]
