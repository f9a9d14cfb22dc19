import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aeflab.errors import InputError
from aeflab.files.text import read_text

TEXT = "chip: R\u00e9sonateur 20 \u00b5m\nrings: 5\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_every_usual_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, line_end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "a", 1000) == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \n", "empty"),
        (b"x" * 1001, "too large"),
        (bytes(range(256)), "binary"),
        (bytes(500), "binary"),
        (b"PK\x03\x04abc", "zip archive"),
        ("abc".encode("utf-16")[:-1], "cut off"),
    ],
)
def test_a_file_that_is_not_text_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a", 1000)


def test_a_missing_file_and_a_folder_are_named_as_such(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "a", 1000)
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path, 1000)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_and_not_waited_on(tmp_path):
    os.mkfifo(tmp_path / "a")
    with pytest.raises(InputError, match="pipe"):
        read_text(tmp_path / "a", 1000)


@given(st.text(st.characters(categories=["L", "N", "P"]), min_size=1), st.sampled_from(["utf-8", "utf-16"]))
def test_any_script_survives_the_trip(tmp_path_factory, text, encoding):
    path = tmp_path_factory.getbasetemp() / "script.txt"
    path.write_bytes(f"name: {text}".encode(encoding))
    assert read_text(path, 10**6) == f"name: {text}"
