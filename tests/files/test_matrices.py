"""Parity-check matrices written out in full, and base matrices."""

import numpy as np
import pytest

from torchep.files.codes import read_code

pytestmark = pytest.mark.filterwarnings("error")

MATRIX = np.array([[1, 0, 1, 0, 0, 0], [0, 1, 0, 1, 1, 0], [0, 0, 1, 1, 0, 1]])
BASE = np.array([[0, 1, -1, 2], [2, -1, 0, 0]])
LIFTED = np.block([[np.roll(np.eye(3), s, 1) * (s >= 0) for s in row] for row in BASE])


def written(matrix, between=" ", form="{}", end="\n"):
    return end.join(between.join(map(form.format, row)) for row in matrix)


def read(folder, text, name="", **options):
    (folder / "a.txt").write_text(text, "utf-8")
    return read_code(f"{folder}/a.txt{name}", **options).matrix


@pytest.mark.parametrize(
    "text",
    [
        written(MATRIX, ","),
        written(MATRIX, ""),
        written(MATRIX, "   ", "{:.7e}"),
        written(MATRIX, ";", "{},0"),
        written(MATRIX, "\t", "{},00"),
        "3 6\n" + written(MATRIX),
        "6 3\n" + written(MATRIX, ""),
        "Parity-check matrix 1\n" + written(MATRIX, ";", end=";\n"),
        "b1,b2,b3,b4,b5,b6\n" + written(MATRIX, ","),
        "0,1,2,3,4,5\n" + written(MATRIX, ","),
        ",0,1,2,3,4,5\n" + written(np.c_[range(3), MATRIX], ","),
        str(MATRIX * 1.0),
        str(MATRIX.tolist()),
        f"Hb = [{written(MATRIX, ',', end=';')}];",
        "Hb = [" + written(MATRIX, end="; ...\n") + "];",
    ],
)
def test_dense_text(tmp_path, text):
    assert np.array_equal(read(tmp_path, text), MATRIX)


@pytest.mark.parametrize(
    "text",
    [
        written(BASE),
        written(BASE, "\t").replace("-1", "–"),
        "2 4\n" + written(BASE),
        "2 4 3\n" + written(BASE),
        "4 2 3\n" + written(BASE),
    ],
)
def test_base_matrices(tmp_path, text):
    assert np.array_equal(read(tmp_path, text, lifting_size=3).toarray(), LIFTED)
    assert np.array_equal(read(tmp_path, text, ":Z=3").toarray(), LIFTED)


def test_a_base_matrix_among_variables(tmp_path):
    np.savez(tmp_path / "a.npz", B=BASE * 1.0, H=MATRIX)
    assert np.array_equal(read_code(tmp_path / "a.npz:B,Z=3").matrix.toarray(), LIFTED)
    with pytest.raises(ValueError, match="needs its lifting size"):
        read_code(tmp_path / "a.npz:B")
    with pytest.warns(UserWarning, match="only 0 and 1, which are read as shifts"):
        read_code(tmp_path / "a.npz:H", lifting_size=3)
    with pytest.raises(ValueError, match="contradicts"):
        read_code(tmp_path / "a.npz:B,Z=3", lifting_size=4)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (written(BASE), "", "needs its lifting size"),
        (written(BASE), ":Z=2", "-1 to 1, got 2 in row 1, column 4"),
        (written(BASE), ":Z=100000", "at most 262,144 rows"),
        ("4 2 3\n" + written(BASE), ":Z=4", "states a lifting size of 3"),
        (written(MATRIX)[:-2], "", "line 3: .* has 5 numbers, but line 1 has 6"),
        (written(MATRIX)[:-1] + "2", "", "line 3: expected only 0 and 1, got 2"),
        ("1 0 xx 0 0 0\n" + written(MATRIX), "", "line 1: expected whole numbers, got 'xx'"),
        ("xx 0 1 0 0 0\n" + written(MATRIX), "", "line 1: expected whole numbers, got 'xx'"),
        ("#DIV/0! 0 1 0 0 0\n" + written(MATRIX), "", "line 1: expected whole numbers"),
        ("1 3\n2 4 5\n3 4 6\n", "", "row lists"),
        ("1 2 4 5\n2 3 4 6\n1 3 5 6\n", "", "row lists"),
        ("0 54 9318 14392\n1 55 7263 4635\n2 56 24731\n", "", "row lists"),
        (written(np.argwhere(MATRIX) + 1), "", "list of coordinates"),
        (written(np.c_[np.argwhere(MATRIX) + 1, [1] * 8]), "", "list of coordinates"),
        ("4 2 16\n1 2\n1 1 1 1\n2 2\n1 5\n1 7\n2 3\n2 9\n1 5 2 7\n3 3 4 9\n", "", "non-binary"),
    ],
)
def test_refusals_say_what_the_file_is(tmp_path, text, name, message):
    with pytest.raises(ValueError, match=f"a.txt.*{message}"):
        read(tmp_path, text, name)
