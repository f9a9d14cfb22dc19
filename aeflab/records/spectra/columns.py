"""What every layout is read into, before anything is known of its meaning."""

from dataclasses import dataclass

from aeflab.arrays import FloatArray

MIN_POINTS = 8
MAX_VALUES = 100_000_000
MAX_COLUMNS = 5000


@dataclass(frozen=True)
class Column:
    name: str
    values: FloatArray


@dataclass(frozen=True)
class Columns:
    """A file's series of numbers in file order, the text that came with them, and notes on how it was read."""

    columns: tuple[Column, ...]
    preamble: str = ""
    notes: tuple[str, ...] = ()
    is_text: bool = True  # Only text can be cut off and still be read.
    unread: str = ""  # What the file holds that cannot be read, and what to do. It explains a missing sweep.
