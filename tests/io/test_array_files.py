"""Matrices and vectors, as people and their programs save them."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import gpuproj
from gpuproj.io.arrays import read_vector
from gpuproj.io.output import write_vector

A = np.array([[1.5, 0, -2], [0, 1e-300, 4]])
MARKET = b"%%MatrixMarket matrix coordinate real general\n2 3 4\n1 1 1.5\n1 3 -2\n2 2 1e-300\n2 3 4\n"


def saved(save, *arguments, **keywords):
    save(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


def dense(problem):
    return problem.A.toarray() if scipy.sparse.issparse(problem.A) else problem.A


@pytest.fixture
def file(tmp_path):
    def write(name, contents):
        (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return tmp_path / name

    return write


MATRICES = {
    "plain.mtx": MARKET,
    "A.MTX.GZ": gzip.compress(MARKET),
    "a.mtx.bz2": bz2.compress(MARKET),
    "a.mtx.xz": lzma.compress(MARKET),
    "secretly-compressed.mtx": gzip.compress(MARKET),
    "old-mac.mtx": MARKET.replace(b"\n", b"\r"),
    "fortran.mtx": MARKET.replace(b"1.5", b"+0.15D+01").rstrip(),
    "array.mtx": saved(scipy.io.mmwrite, A),
    "a.npy": saved(np.save, A),
    "sparse.npz": saved(scipy.sparse.save_npz, scipy.sparse.csc_array(A)),
    "dense.npz": saved(np.savez_compressed, A),
    "dense.mat": saved(scipy.io.savemat, {"A": A}),
    "sparse.mat": saved(scipy.io.savemat, {"A": scipy.sparse.csc_array(A)}, do_compression=True),
    "plain.csv": "1.5,0,-2\n0,1e-300,4\n",
    "pandas.csv": ",0,1,2\n0,1.5,0,-2\n1,0,1e-300,4\n",
    "german.csv": "Matrix A\r\nx;y;z\r\n1,5;0;-2\r\n0;1E-300;4\r\n".encode("utf-16"),
    "labelled.tsv": "row\tx\ty\tz\nfirst\t1.5\t0\t-2\nsecond\t0\t1e-300\t4\n",
}


@pytest.mark.parametrize("name", MATRICES)
def test_matrices(file, name):
    assert_array_equal(dense(gpuproj.read(file(name, MATRICES[name]))), A)


@pytest.mark.parametrize(
    ("header", "body", "expected"),
    [
        ("coordinate pattern symmetric", "2 2 2\n1 1\n2 1", [[1, 1], [1, 0]]),
        ("coordinate integer skew-symmetric", "2 2 1\n2 1 7", [[0, -7], [7, 0]]),
        ("array real symmetric", "2 2\n1\n2\n3", [[1, 2], [2, 3]]),
        ("coordinate real general", "1 1 2\n1 1 2\n1 1 3", [[5]]),
    ],
)
def test_matrix_market_variants(file, header, body, expected):
    assert_array_equal(
        dense(gpuproj.read(file("a.mtx", f"%%MatrixMarket matrix {header}\n% note\n{body}\n"))), expected
    )


def test_matlab_variables_are_named(file):
    path = file("both.mat", saved(scipy.io.savemat, {"A": A, "b": [1, 2]}))
    assert list(gpuproj.read(path, f"{path}:b", variable="A").upper) == [1, 2]
    with pytest.raises(ValueError, match=r"A \(2×3 double\).*--variable"):
        gpuproj.read(path)


def npy_header(shape):
    return saved(np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape})


def zipped(contents):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("data.npy", contents)
    return file.getvalue()


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


BAD_MATRICES = {
    "huge.mtx": (MARKET.replace(b"2 3 4\n1", b"2 3 4000000000000\n1"), "GiB of memory"),
    "wide.mtx": (MARKET.replace(b"2 3 4\n1", b"2 3000000000000 4\n1"), "GiB of memory"),
    "huge.npy": (npy_header((10**6, 10**6)), "7,450.6 GiB"),
    "huge.npz": (zipped(npy_header((10**6, 10**6))), "7,450.6 GiB"),
    "pickle.npy": (saved(np.save, np.array([Trap()])), "never loaded"),
    "pickle.npz": (saved(np.savez, np.array([Trap()])), "never loaded"),
    "short.mtx": (MARKET[:-6], "(?i)truncated"),
    "long.mtx": (MARKET + b"1 2 3\n", "(?i)too many"),
    "outside.mtx": (MARKET.replace(b"1 3 -2", b"1 9 -2"), "(?i)line 4"),
    "comma.mtx": (MARKET.replace(b"1.5", b"1,5"), "line 3"),
    "nan.mtx": (MARKET.replace(b"1.5", b"nan"), "row 0, column 0"),
    "complex.mtx": (MARKET.replace(b"real", b"complex"), "complex entries"),
    "cut.mtx.gz": (gzip.compress(MARKET)[:-9], "cut off"),
    "ragged.csv": ("1,2\n3\n", "line"),
    "hole.csv": ("1,2,3\n4,,6\n", "line 2, column 2: the cell is empty"),
    "no-values.csv": ("x,y,z\n1,2,\n4,5,\n", "line 2, column 3: the cell is empty"),
    "empty.csv": ("", "no numbers"),
    "vector.npy": (saved(np.save, np.ones(3)), "where a matrix was expected"),
    "text.npy": ("1,2", "."),
    "text.npz": ("1,2", "damaged"),
    "text.mat": ("1,2", "."),
    "sheet.xlsx": ("", "extension"),
}


@pytest.mark.parametrize("name", BAD_MATRICES)
def test_bad_matrices_are_refused_by_name(file, name):
    contents, message = BAD_MATRICES[name]
    with pytest.raises(ValueError, match=message) as caught:
        gpuproj.read(file(name, contents))
    assert name in str(caught.value)


def test_a_compression_bomb_is_refused_before_it_is_unpacked(file, monkeypatch):
    monkeypatch.setattr("gpuproj.io.files.machine_memory", lambda: 2**30)
    with pytest.raises(ValueError, match="GiB when decompressed"):
        gpuproj.read(file("bomb.mtx.gz", gzip.compress(b" " * 2**24) * 1000))


VECTOR = [1.5, -2, np.inf]
VECTORS = [
    "1.5\n-2\ninf",
    "1.5,-2,Inf\n",
    "1.5 -2 +Infinity",
    "1.5\t-2\tINF\t\n",
    "1,5;-2;inf\r\n",
    "b\n1,5\n-2\ninf\n",
    "1,5;\r-2;\r∞;\r",
    "Limits for plan 2\n\nupper\n\n1.5\n\n−2\n1.#INF\n\n",
    '\ufeff"upper"\r\n"1.5"\r\n"-2"\r\n"inf"\r\n',
    "# a comment\n 1.5E0 \n -2. \n inf",
    ",b\n0,1.5\n1,-2\n2,inf\n",
    "a,b,c\n1.5,-2,inf\n",
    'A title\n""\nupper\n1.5\n-2\ninf\n',
    "sep=;\n1,5;-2;inf\n",
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("text", VECTORS)
def test_text_vectors(file, text, encoding):
    text = text if encoding == "utf-8" else text.lstrip("\ufeff")
    assert list(read_vector(file("b.csv", text.encode(encoding)), 3, "row")) == VECTOR


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,,3\n", "line 1, column 2: the cell is empty"),
        ("1\nn/a\n3\n", "line 2: 'n/a' is not a number"),
        ("nan\n2\n3\n4\n", "line 1: 'nan' is not a number"),
        ("1\n2 Gy\n3\n", "line 2"),
        ("1,5\n2,5\n3,5\n", "line 1: .*decimal comma, or two columns"),
        ("b\n1,000\n2,500\n3,000\n", "line 2: .*thousands separator"),
        ("1.5;2,5;3\n", "one decimal mark"),
        ("1\n2\n", "2 values, but A has 3 rows"),
        ("1 2\n3 4\n5 6\n", "line 1 starts a table"),
    ],
)
def test_unclear_vectors_are_refused_with_the_line(file, text, message):
    with pytest.raises(ValueError, match=r"b\.csv: .*" + message):
        read_vector(file("b.csv", text), 3, "row")


NUMBERS = st.lists(st.floats(allow_nan=False), min_size=1, max_size=6)


@given(
    NUMBERS,
    st.sampled_from(
        [("\n", "."), (",", "."), (";", "."), (" ", "."), ("\t", "."), (";", ","), ("\n", ","), ("\t", ",")]
    ),
    st.sampled_from(["", "upper\n", "Dose limits (Gy)\n\n"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_text_vector_is_read_exactly_or_called_ambiguous(tmp_path, values, marks, title, line_end, encoding):
    text = title + marks[0].join(repr(value).replace(".", marks[1]) for value in values) + "\n"
    (tmp_path / "b.txt").write_bytes(text.replace("\n", line_end).encode(encoding))
    try:
        assert list(read_vector(tmp_path / "b.txt", len(values), "row")) == values
    except ValueError as error:
        assert marks[1] == "," and "decimal" in str(error)


@given(st.text('0123456789.,;-+eE \t\n\r"inf#a', max_size=25))
def test_any_text_gives_numbers_or_a_clear_error(tmp_path, text):
    (tmp_path / "b.txt").write_bytes(text.encode())
    try:
        assert read_vector(tmp_path / "b.txt", 2, "row").shape == (2,)
    except ValueError as error:
        assert "b.txt: " in str(error) and "damaged" not in str(error)


@pytest.mark.parametrize("suffix", [".npy", ".mtx", ".csv"])
@given(NUMBERS, st.booleans())
def test_what_is_written_reads_back_exactly(tmp_path, suffix, values, named):
    names = ["=x", "1", 'a,"b"', "inf", "x y", "#z"][: len(values)] if named else None
    write_vector(tmp_path / f"x{suffix}", np.array(values), names)
    assert list(read_vector(tmp_path / f"x{suffix}", len(values), "column")) == values


def test_a_failed_write_leaves_the_old_file(file, monkeypatch):
    path = file("x.npy", "old")
    monkeypatch.setattr(np, "save", lambda target, *_, **__: target.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        write_vector(path, np.ones(3))
    assert [found.read_text() for found in path.parent.iterdir()] == ["old"]


def test_every_real_matrix_market_file_loads(data):
    paths = sorted((data / "mtx").rglob("*.mtx*"))
    assert paths
    for path in paths:
        opened = {".gz": gzip.open, ".bz2": bz2.open}.get(path.suffix, open)
        with opened(path, "rt") as text:
            expected = scipy.sparse.coo_array(scipy.io.mmread(io.StringIO(text.read() + "\n"), spmatrix=False))
        if expected.dtype.kind == "c":
            with pytest.raises(ValueError, match="complex"):
                gpuproj.read(path)
        else:
            assert_array_equal(dense(gpuproj.read(path)), expected.toarray(), str(path))


def test_the_sides_settle_whether_a_numbered_line_is_a_header(file):
    path, rows = file("A.csv", "0,1,2\n1,2,3\n4,5,6\n"), [[0, 1, 2], [1, 2, 3], [4, 5, 6]]
    for upper in ([7, 8], file("b.csv", "7\n8\n"), file("series.csv", ",0\n0,7\n1,8\n")):
        assert_array_equal(gpuproj.read(path, upper).A, rows[1:])
    assert_array_equal(gpuproj.read(path, [7, 8, 9]).A, rows)
    for upper in (1, file("headed.csv", "0\n7\n8\n")):
        with pytest.warns(UserWarning, match="header=False"):
            assert_array_equal(gpuproj.read(path, upper).A, rows)


def test_a_pandas_series(file):
    assert_array_equal(read_vector(file("b.csv", ",0\n0,7\n1,8\n2,9\n"), 3, "row"), [7, 8, 9])
    with pytest.warns(UserWarning, match="pandas' header"):
        assert_array_equal(read_vector(file("b.csv", "0\n7\n8\n9\n"), 3, "row"), [7, 8, 9])


def test_arrays_inside_structs_and_cells(file):
    one, two = np.empty(1, object), np.empty(2, object)
    one[0], two[0], two[1] = scipy.sparse.csc_array(A), A, 2 * A
    path = file("p.mat", saved(scipy.io.savemat, {"dij": {"physicalDose": one, "both": two, "sides": {"b": [1, 2]}}}))
    for variable, expected in (("dij.physicalDose", A), ("dij.physicalDose{1}", A), ("dij.both{2}", 2 * A)):
        problem = gpuproj.read(path, f"{path}:dij.sides.b", variable=variable)
        assert_array_equal(dense(problem), expected)
        assert_array_equal(problem.upper, [1, 2])
    for variable in (None, "dij", "dij.both", "dij.dose"):
        with pytest.raises(ValueError, match=r"dij\.physicalDose \(2×3\), dij\.both\{1\}"):
            gpuproj.read(path, variable=variable)


def test_octaves_text_is_refused_with_the_flag_that_works(file):
    with pytest.raises(ValueError, match="save -v7"):
        gpuproj.read(file("A.mat", "# Created by Octave 9.2.0\n# name: A\n# type: matrix\n# rows: 1\n 1 2\n"))


@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric", "hermitian"])
def test_a_mirrored_entry_is_not_doubled(file, symmetry):
    with pytest.raises(ValueError, match=r"both \(1, 2\) and \(2, 1\)"):
        gpuproj.read(file("A.mtx", f"%%MatrixMarket matrix coordinate real {symmetry}\n2 2 2\n1 2 5\n2 1 5\n"))


@pytest.mark.parametrize(
    "text",
    [
        '"V1" "V2"\n"1" 1.5 2\n"2" -3 4\n',
        '"V1"\t"V2"\n"7"\t1.5\t2\n"9"\t-3\t4\n',
        '"u";"v"\n"1";1,5;2\n"2";-3;4\n',
        '"u","v"\n"first",1.5,2\n"2",-3,4\n',
        "V1 V2\n1 1.5 2\n2 -3 4\n",
    ],
)
def test_the_row_names_of_r_are_no_numbers(tmp_path, text):
    (tmp_path / "A.txt").write_text(text)
    (tmp_path / "b.txt").write_text('"x"\n"1" 5\n"2" 6.5\n')
    problem = gpuproj.read(tmp_path / "A.txt", upper=tmp_path / "b.txt")
    assert problem.A.tolist() == [[1.5, 2], [-3, 4]] and problem.upper.tolist() == [5, 6.5]
