"""The main window: its parts, its menus, its remembered layout, and closing safe."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from qtpy.QtCore import QByteArray, QSettings, Qt
from qtpy.QtGui import QAction, QActionGroup, QCloseEvent, QKeySequence
from qtpy.QtWidgets import (
    QApplication,
    QDockWidget,
    QInputDialog,
    QMainWindow,
    QMenu,
    QProgressBar,
    QSplitter,
    QTabWidget,
    QToolBar,
    QWidget,
)

from aeflab_gui import DEFAULT_BENCH
from aeflab_gui.charts.chart import Chart, export
from aeflab_gui.control.controller import Controller
from aeflab_gui.views.base import View
from aeflab_gui.views.design import DesignView
from aeflab_gui.views.knobs import Tuning
from aeflab_gui.views.lab_book.view import RunsView
from aeflab_gui.views.power import PowerView
from aeflab_gui.views.procedures.view import ProceduresView
from aeflab_gui.views.softmax import SoftmaxView
from aeflab_gui.views.spectrum.view import SpectrumView
from aeflab_gui.views.transfer import TransferView
from aeflab_gui.widgets import theme
from aeflab_gui.widgets.basic import ask_path, column, label, panel
from aeflab_gui.window.header import SAFE_KEY, Banner, Header

_LAYOUT_VERSION = 1
_FIRST_SIZE = (1366, 768)
_NOTE_MS = 15_000


class Window(QMainWindow):
    def __init__(self, settings: QSettings, out: Path, procedures: Sequence[type] = ()) -> None:
        super().__init__()
        self._settings = settings
        self._closing = self._closed = self._unattended = False
        self.commands: dict[str, QAction] = {}
        usual = "dark" if theme.is_dark(QApplication.palette()) else "light"
        self._theme = saved if (saved := settings.value("theme")) in theme.THEMES else usual
        theme.apply_theme(self._theme)
        self.setWindowTitle("aeflab")
        self.controller = controller = Controller(self)
        self.header, self.banner = Header(controller), Banner(controller)
        self.tuning, self.power = Tuning(controller), PowerView(controller)
        self.spectrum, self.transfer = SpectrumView(controller), TransferView(controller)
        self.softmax, self.procedures = SoftmaxView(controller), ProceduresView(controller, out, procedures)
        self.runs, self.design = RunsView(controller, out), DesignView(controller)
        self.views: list[View] = [self.spectrum, self.transfer, self.softmax, self.procedures, self.runs, self.design]
        self.tabs, self.activity, self.progress = QTabWidget(), label(), QProgressBar()
        self._arrange()
        self._add_menus()
        self._connect()
        self._restore_layout()
        self._show_activity()

    def set_theme(self, name: str) -> None:
        self._theme = name
        theme.apply_theme(name)

    def export(self, charts: list[Chart], path: Path) -> None:
        self.controller.files.submit(
            partial(export, charts, path), lambda _: self.controller.note.emit(f"Saved {path}.")
        )

    def close_unattended(self) -> None:
        """Close for a signal, when nobody may be there to read a warning."""
        if not self._unattended:
            self._unattended = True
            self.close()

    def closeEvent(self, event: QCloseEvent) -> None:
        """The window stays, and keeps drawing, until the bench is safe and closed."""
        event.setAccepted(self._closed)
        if self._closed:
            self._save_layout()
            self.controller.finish()
        elif not self._closing:
            self._closing = True
            self.controller.make_safe("the window was closed", closing=True)

    def _bench_closed(self) -> None:
        self._closed = True
        if self.controller.unsafe and not self._unattended:
            self.banner.say("Close the window again to leave.")
        else:
            self.close()

    def _arrange(self) -> None:
        top = QToolBar("Bench", movable=False)
        top.setObjectName("header")
        layout = column(self.header, self.banner)
        layout.setSpacing(0)
        top.addWidget(panel(layout))
        top.toggleViewAction().setVisible(False)
        self.addToolBar(top)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)
        self.tabs.setDocumentMode(True)
        for view in self.views:
            self.tabs.addTab(view, view.title)
        self.setCentralWidget(self.tabs)
        self.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
        self._docks = [
            self._dock("Tuning", self.tuning, Qt.DockWidgetArea.LeftDockWidgetArea),
            self._dock("Power", self.power, Qt.DockWidgetArea.BottomDockWidgetArea),
        ]
        self.progress.setFixedSize(140, self.fontMetrics().height())
        self.statusBar().addPermanentWidget(self.activity)
        self.statusBar().addPermanentWidget(self.progress)

    def _dock(self, title: str, widget: QWidget, area: Qt.DockWidgetArea) -> QDockWidget:
        dock = QDockWidget(title, self)
        dock.setObjectName(title)
        dock.setWidget(widget)
        self.addDockWidget(area, dock)
        return dock

    def _connect(self) -> None:
        controller = self.controller
        self.tuning.channel_chosen.connect(self.header.choose_channel)
        for view in self.views:
            self.tuning.channel_chosen.connect(view.choose_channel)
        self.procedures.opened.connect(partial(self._open_in, self.runs))
        self.procedures.queue.started.connect(lambda _: self.banner.say(""))
        self.procedures.queue.ended.connect(lambda _: self.runs.refresh() if self.runs.isVisible() else None)
        controller.connected.connect(lambda info: self.banner.say("") if info else None)
        controller.note.connect(lambda text: self.statusBar().showMessage(text, _NOTE_MS))
        controller.step.connect(lambda text: self.activity.setText(f"{controller.busy}: {text}"))
        controller.progress.connect(lambda percent: self.progress.setValue(round(percent)))
        controller.stepping.connect(lambda done: self.statusBar().showMessage(f"Stepping: {done:.0%}", 2000))
        controller.darkened.connect(lambda: controller.note.emit("Safe: light off, heaters and electrodes at 0 V."))
        controller.changed.connect(self._show_activity)
        controller.closed.connect(self._bench_closed)

    def _add_menus(self) -> None:
        controller, bar = self.controller, self.menuBar()
        files, bench, knobs, view = (bar.addMenu(name) for name in ("&File", "&Bench", "&Knobs", "&View"))
        self._add(files, "Open a spectrum...", partial(self._ask_in, self.spectrum), "Ctrl+O")
        self._add(files, "Open a run...", partial(self._ask_in, self.runs), "Ctrl+R")
        files.addSeparator()
        self._add(files, "Export plots...", partial(self._ask_to_export, "plot.png"), "Ctrl+P")
        self._add(files, "Export data...", partial(self._ask_to_export, "data.csv"), "Ctrl+E")
        self._add(files, "Export the power chart...", partial(self._ask_to_export, "power.csv", self.power))
        files.addSeparator()
        self._add(files, "Quit", self.close, "Ctrl+Q")
        self._add(bench, "Connect to a bench file...", self._ask_for_bench_file)
        self._add(bench, "Connect to a virtual bench...", self._ask_for_virtual_bench)
        self._add(bench, "Disconnect", controller.close_bench)
        bench.addSeparator()
        safe = self._add(bench, "Safe", controller.make_safe, SAFE_KEY)
        safe.setShortcutContext(Qt.ShortcutContext.ApplicationShortcut)
        self.addAction(safe)
        self._add(knobs, "Undo", controller.undo, "Ctrl+Z")
        self._add(knobs, "Redo", controller.redo, "Ctrl+Shift+Z")
        self._add(knobs, "Save the operating point...", self.tuning.ask_to_save, "Ctrl+S")
        self._add(knobs, "Load a point or a calibration...", self.tuning.ask_to_load, "Ctrl+L")
        self._add(knobs, "Reset the peak", self.power.reset, "F9")
        self._fill_view_menu(view)

    def _fill_view_menu(self, menu: QMenu) -> None:
        for number, view in enumerate(self.views, start=1):
            self._add(menu, view.title, partial(self.tabs.setCurrentWidget, view), f"Ctrl+{number}")
        menu.addSeparator()
        menu.addActions([dock.toggleViewAction() for dock in self._docks])
        self._add(menu, "Reset the layout", self._reset_layout)
        menu.addSeparator()
        themes = QActionGroup(self)
        for name in theme.THEMES:
            action = themes.addAction(self._add(menu, f"{name.capitalize()} theme", partial(self.set_theme, name)))
            action.setCheckable(True)
            action.setChecked(name == self._theme)

    def _add(self, menu: QMenu, text: str, triggered: Callable[[], object], key: str = "") -> QAction:
        self.commands[text.rstrip(".")] = action = menu.addAction(text)
        action.setShortcut(QKeySequence(key))
        action.triggered.connect(lambda *_: triggered())
        return action

    def _open_in(self, view: RunsView | SpectrumView, path: Path) -> None:
        self.tabs.setCurrentWidget(view)
        view.open(path)

    def _ask_in(self, view: RunsView | SpectrumView) -> None:
        self.tabs.setCurrentWidget(view)
        view.ask_to_open()

    def _ask_to_export(self, name: str, view: View | None = None) -> None:
        charts = (view or self.views[self.tabs.currentIndex()]).charts()
        kinds = "CSV (*.csv)" if name.endswith(".csv") else "Images (*.png *.svg *.pdf)"
        ask_path(self, "Export", partial(self.export, charts), kinds, save_as=name)

    def _ask_for_bench_file(self) -> None:
        kinds = "Bench files (*.yaml *.yml);;All files (*)"
        ask_path(self, "Connect to a bench", lambda path: self.controller.open_bench(str(path)), kinds)

    def _ask_for_virtual_bench(self) -> None:
        dialog = QInputDialog(self)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.setWindowTitle("Connect to a virtual bench")
        dialog.setLabelText("Such as sim:fdtd,rings=3,seed=2 or sim:high-q,channels=2,topology=wdm")
        dialog.setTextValue(DEFAULT_BENCH)
        dialog.textValueSelected.connect(self.controller.open_bench)
        dialog.show()

    def _show_activity(self) -> None:
        busy = self.controller.busy
        if not self.activity.text().startswith(busy) or not busy:
            self.activity.setText(busy)
            self.progress.setValue(0)
        self.progress.setVisible(bool(busy))
        for name in ("Connect to a bench file", "Connect to a virtual bench", "Disconnect"):
            self.commands[name].setEnabled(not busy and not self._closing)

    def _splitters(self) -> dict[str, QSplitter]:
        return {
            f"splitters/{splitter.objectName()}": splitter
            for splitter in self.findChildren(QSplitter)
            if "-" in splitter.objectName()
        }

    def _reset_layout(self) -> None:
        for dock, area in zip(
            self._docks, (Qt.DockWidgetArea.LeftDockWidgetArea, Qt.DockWidgetArea.BottomDockWidgetArea), strict=True
        ):
            dock.setFloating(False)
            self.addDockWidget(area, dock)
            dock.show()
        self.resizeDocks(self._docks[:1], [self.tuning.minimumWidth() + 70], Qt.Orientation.Horizontal)
        self.resizeDocks(self._docks[1:], [150], Qt.Orientation.Vertical)

    def _restore_layout(self) -> None:
        room = self.screen().availableSize()
        self.resize(min(_FIRST_SIZE[0], room.width()), min(_FIRST_SIZE[1], room.height() - 30))
        saved = {key: v for key in self._settings.allKeys() if isinstance(v := self._settings.value(key), QByteArray)}
        self.restoreGeometry(saved.get("geometry", QByteArray()))
        if not self.restoreState(saved.get("docks", QByteArray()), _LAYOUT_VERSION):
            self._reset_layout()
        for key, splitter in self._splitters().items():
            splitter.restoreState(saved.get(key, QByteArray()))
        self.tabs.setCurrentWidget(
            next((v for v in self.views if v.title == self._settings.value("tab")), self.spectrum)
        )
        self.procedures.hold.setChecked(self._settings.value("hold") == "yes")

    def _save_layout(self) -> None:
        values = {
            "geometry": self.saveGeometry(),
            "docks": self.saveState(_LAYOUT_VERSION),
            "tab": self.views[self.tabs.currentIndex()].title,
            "theme": self._theme,
            "hold": "yes" if self.procedures.hold.isChecked() else "no",
            **{key: splitter.saveState() for key, splitter in self._splitters().items()},
        }
        for key, value in values.items():
            self._settings.setValue(key, value)
        self._settings.sync()
