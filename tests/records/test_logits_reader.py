import io
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.lib import format as npy

from aeflab.errors import InputError
from aeflab.records.logits import parse_logits, read_logits

MASK = -np.inf
ROWS = [[0.5, -1.25, 3.0], [-2.0, 0.0, MASK]]


def read(tmp_path, text, **options):
    (tmp_path / "logits.csv").write_text(text, encoding="utf-8")
    return read_logits(tmp_path / "logits.csv", **options).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1.25,3\n-2,0,-inf",
        "0.5,-1.25,3\n\n-2,0\n,,\n",
        "0.5,-1.25,3,\n-2,0,,\n",
        "0,5;-1,25;3\n-2;0;-Inf\n",
        "sep=;\n0.5;-1.25;3\n-2;0;-Infinity\n",
        "  5.0e-01  -1.25e+00  3.0e+00\n -2.0e+00  0.0e+00  -inf\n",
        '"0,5","-1,25","3"\n"-2","0","\'-inf"\n',
        "0.5\t\u22121.25\t3\n\u22122\t0\t\u2212\u221e\n",
        "Layer 3 of GPT-2\nRows,2\n\nk0,k1,k2\n-,-,-\n0.5,-1.25,3\n-2,0,-1.#INF\n",
        "# a comment\n0.5,-1.25,3\n-2,0,-inf\n",
        ",0,1,2\n0,0.5,-1.25,3.0\n1,-2.0,0.0,-inf\n",
        "0,1,2\n0.5,-1.25,3.0\n-2.0,0.0,\n",
        "Unnamed: 0,0,1,2\n0,0.5,-1.25,3.0\n1,-2.0,0.0,-inf\n",
        '"V1","V2","V3"\n"1",0.5,-1.25,3\n"2",-2,0,-Inf\n',
        "layer,head,a,b,c\n3,7,0.5,-1.25,3\n3,8,-2,0,-inf\n",
        "the,0.5,-1.25,3\ncat,-2,0,-inf\n",
        "[[0.5, -1.25, 3],\n [-2, 0, -Infinity]]",
        "tensor([[ 0.5000, -1.2500,\n  3.0000],\n [-2.0000,  0.0000,    -inf]], grad_fn=<Mm>)",
        "x = [0.5 -1.25 3; -2 0 -Inf];",
    ],
)
def test_rows_read_the_same_however_they_were_saved(tmp_path, text):
    assert read(tmp_path, text) == ROWS


@pytest.mark.parametrize(
    "text",
    ["0.5\n-1.25\n3\n", "logit\n0.5\n-1.25\n3\n", "token,logit\na,0.5\nb,-1.25\nc,3\n", ",0\n0,0.5\n1,-1.25\n2,3.0\n"],
)
def test_a_single_column_is_one_row(tmp_path, text):
    assert read(tmp_path, text) == ROWS[:1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,nan,6", "line 2, column 2.*NaN"),
        ("1.5,inf", r"\+inf"),
        ("1.5,2\n-inf,-inf", "row 2: all masked"),
        ("a,b,c\n", "empty"),
        pytest.param("some prose\n" * 10_001, "lines have no number", id="prose"),
        ("1,,3\n4,5,6", "line 1, column 2: the cell is empty"),
        ("1,,3\n4,,6", "the cell is empty"),
        ("1.5,two,3,4", "'two' is not a number"),
        ("about 1.5,2,3\n4,5,6\n7,8,9", "'about 1.5' is not a number"),
        ("logit\nabout 0.5\n1.5\n2.5\n", "line 2"),
        ("1.5,#NAME?,3", "Excel"),
        ("1,5\n-2,25\n", "decimal comma"),
        ("1,234;2,345\n", "thousands"),
        ("1,5;2,5;3.25\n", "another decimal mark"),
        ("0,1,2\n3,4,5\n", "column names or logits"),
        ("0,0.5,1.5\n1,0.5,2.5\n2,1.5,0.5\n", "row numbers or logits"),
    ],
)
def test_bad_or_ambiguous_text_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_the_decimal_mark_settles_an_ambiguous_column(tmp_path):
    assert read(tmp_path, "1,5\n-2,25\n", decimal=",") == [[1.5, -2.25]]
    assert read(tmp_path, "1,5\n-2,25\n", decimal=".") == [[1, 5], [-2, 25]]


def test_typed_text_has_no_header_or_label():
    assert parse_logits("0, 1, 2\r\n3, 4, 5").tolist() == [[0, 1, 2], [3, 4, 5]]
    assert parse_logits("1,2").tolist() == [[1, 2]]
    with pytest.raises(InputError, match="'x' is not a number"):
        parse_logits("x, 1, 2, 3")
    with pytest.raises(InputError, match="empty"):
        parse_logits("  ")


@pytest.mark.parametrize(("shape", "rows"), [((6,), 1), ((6, 1), 6), ((2, 3), 2), ((2, 1, 3), 2)])
def test_an_array_of_any_shape_becomes_rows_of_keys(tmp_path, shape, rows):
    np.save(tmp_path / "a.npy", np.arange(6, dtype=">f2").reshape(shape))
    assert read_logits(tmp_path / "a.npy").tolist() == np.arange(6.0).reshape(rows, -1).tolist()


def test_an_npz_file_gives_its_logits_or_says_what_it_holds(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, tokens=np.arange(3), logits=ROWS)
    assert read_logits(path).tolist() == ROWS
    np.savez(path, first=ROWS, second=[1.0])
    with pytest.raises(InputError, match="first, second"):
        read_logits(path)
    assert read_logits(path, array="second").tolist() == [[1.0]]
    np.savez(path, logits=ROWS, mask=[True, True, False])
    with pytest.raises(InputError, match="'mask' is not applied"):
        read_logits(path)


def test_pickled_and_cut_off_arrays_are_refused(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.array([{}], dtype=object))
    with pytest.raises(InputError, match="pickled"):
        read_logits(path)
    np.save(path, ROWS)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="cut off"):
        read_logits(path)


def test_a_huge_shape_is_refused_from_its_header_alone(tmp_path):
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**6)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("logits.npy", header.getvalue())
    with pytest.raises(InputError, match="too large"):
        read_logits(tmp_path / "a.npz")


def test_real_attention_rows_keep_their_masks(shared):
    logits = read_logits(shared / "logits" / "distilgpt2-shakespeare.npy")
    assert logits.shape == (4000, 128)
    assert np.isfinite(logits).sum(axis=1).min() == 17


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(-1e4, 1e4)),
    st.sampled_from([",", ";", "\t", " ", ", "]),
)
def test_what_numpy_saves_as_text_comes_back_exactly(rows, separator):
    text = io.StringIO()
    np.savetxt(text, rows, delimiter=separator)
    assert parse_logits(text.getvalue()).tolist() == rows.tolist()


@given(st.text('0123456789-+.,; \t\n"[]#einf', max_size=40))
def test_any_text_gives_valid_logits_or_an_input_error(text):
    try:
        logits = parse_logits(text)
    except InputError:
        return
    assert np.isfinite(logits.max(axis=1)).all()


def test_a_header_that_claims_gigabytes_is_refused_before_it_is_read(tmp_path):
    (path := tmp_path / "h.npy").write_bytes(b"\x93NUMPY\x02\x00\xf0\xff\xff\xff{")
    with pytest.raises(InputError, match="claims to be 4,294,967,280 bytes"):
        read_logits(path)
