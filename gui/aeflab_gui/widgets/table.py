"""A read-only table of text. It makes no object for a cell, so thousands of rows fill at once."""

from collections.abc import Sequence
from html import escape
from typing import Any

from qtpy.QtCore import QAbstractTableModel, QModelIndex, QPersistentModelIndex, Qt, Signal
from qtpy.QtGui import QColor, QPixmap
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableView, QWidget

from aeflab_gui.widgets.theme import curve_colour

_Index = QModelIndex | QPersistentModelIndex
_ROOT = QModelIndex()
_ROWS_MEASURED = 40
_WIDEST_CHARACTERS = 30
_LONG_CELL = 22  # characters; a longer text may be cut off, and so is repeated in a tool tip


class _Cells(QAbstractTableModel):
    def __init__(self, table: QWidget, header: Sequence[str]) -> None:
        super().__init__(table)
        self.header = header
        self.rows: Sequence[Sequence[str]] = ()
        self.colours: Sequence[int | None] = ()

    def rowCount(self, parent: _Index = _ROOT) -> int:
        return len(self.rows)

    def columnCount(self, parent: _Index = _ROOT) -> int:
        return len(self.header)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        wanted = role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        return self.header[section] if wanted else None

    def data(self, index: _Index, role: int = 0) -> Any:
        if role == Qt.ItemDataRole.DisplayRole:
            return self.rows[index.row()][index.column()]
        if role == Qt.ItemDataRole.ToolTipRole and len(text := self.rows[index.row()][index.column()]) > _LONG_CELL:
            return f"<p>{escape(text)}</p>"
        if role == Qt.ItemDataRole.DecorationRole and self.colours and not index.column():
            colour = self.colours[index.row()]
            swatch = QPixmap(10, 10)
            swatch.fill(QColor(0, 0, 0, 0) if colour is None else curve_colour(colour))
            return swatch
        return None


class Table(QTableView):
    chosen = Signal()
    """The user has selected other rows."""
    opened = Signal(int)
    """A row was double-clicked."""

    def __init__(self, name: str, *header: str) -> None:
        super().__init__()
        self._cells = _Cells(self, header)
        self._filling = False
        self.setAccessibleName(name)
        self.setModel(self._cells)
        self.horizontalHeader().setStretchLastSection(True)
        self.horizontalHeader().setHighlightSections(False)
        self.horizontalHeader().setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)
        self.verticalHeader().hide()
        self.verticalHeader().setMinimumSectionSize(0)
        self.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 6)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setTabKeyNavigation(False)
        self.setAlternatingRowColors(True)
        self.setShowGrid(False)
        self.setWordWrap(False)
        self.selectionModel().selectionChanged.connect(lambda *_: None if self._filling else self.chosen.emit())
        self.doubleClicked.connect(lambda index: self.opened.emit(index.row()))
        self._fit_columns()

    def fill(self, rows: Sequence[Sequence[str]], colours: Sequence[int | None] = ()) -> None:
        """``colours`` puts a swatch of a curve's colour before each row."""
        if (rows, colours) == (self._cells.rows, self._cells.colours):
            return
        place = self.verticalScrollBar().value()
        self._cells.beginResetModel()
        self._cells.rows, self._cells.colours = rows, colours
        self._cells.endResetModel()
        self._fit_columns()
        self.verticalScrollBar().setValue(place)

    def share_width(self) -> None:
        """Give every column the same width, whatever it holds."""
        self.horizontalHeader().setStretchLastSection(False)
        self.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)

    def select(self, rows: Sequence[int]) -> None:
        """Without the signal ``chosen``."""
        flags = self.selectionModel().SelectionFlag
        self._filling = True
        self.clearSelection()
        for number in rows:
            self.selectionModel().select(self._cells.index(number, 0), flags.Select | flags.Rows)
        self._filling = False
        if rows:
            self.scrollTo(self._cells.index(rows[0], 0))

    def selected(self) -> list[int]:
        return [index.row() for index in self.selectionModel().selectedRows()]

    def rowCount(self) -> int:
        return len(self._cells.rows)

    def texts(self, column: int) -> list[str]:
        return [cells[column] for cells in self._cells.rows]

    def _fit_columns(self) -> None:
        width = self.fontMetrics().horizontalAdvance
        for column, title in enumerate(self._cells.header):
            texts = [title, *(cells[column][:_WIDEST_CHARACTERS] for cells in self._cells.rows[:_ROWS_MEASURED])]
            swatch = 16 if self._cells.colours and not column else 0
            self.setColumnWidth(column, max(map(width, texts)) + 14 + swatch)
