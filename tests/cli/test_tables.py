import pytest
from hypothesis import given
from hypothesis import strategies as st

from aeflab_cli.tables import table

CELL = st.one_of(
    st.floats(-1e6, 1e6).map("{0:.4f} +- 0.0012".format),
    st.lists(st.text("abcdef", min_size=2, max_size=12), max_size=15).map(" ".join),
)


@pytest.fixture(autouse=True, scope="module")
def eighty_columns():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COLUMNS", "80")
        yield


@given(st.integers(1, 12).flatmap(lambda n: st.lists(st.lists(CELL, min_size=n, max_size=n), min_size=1, max_size=4)))
def test_any_table_fits_80_columns_and_loses_no_word_and_breaks_no_number(rows):
    text = table([f"column {index} (unit)" for index in range(len(rows[0]))], rows)
    assert max(map(len, text.splitlines())) <= 80
    for cell in (cell for row in rows for cell in row):
        assert cell in text if "+-" in cell else set(cell.split()) <= set(text.split())


def test_a_table_that_fits_is_left_as_it_is():
    assert table(("ring", "a value"), [(1, "x  y"), (22, "")]) == "ring  a value\n1     x  y\n22"


def test_long_paths_are_listed_whole_above_their_figures():
    path = "/data/" + "chip-7/" * 9 + "sweep.csv"
    lines = table(("file", "Q", "FSR (nm)"), [(path, 25000, 8.29)]).splitlines()
    assert lines == ["#  file", f"1  {path}", "", "#  Q      FSR (nm)", "1  25000  8.29"]
