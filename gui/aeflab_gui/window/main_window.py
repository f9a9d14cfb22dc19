"""The main window: its parts, its menus, its remembered layout, and closing safe."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from qtpy.QtCore import QByteArray, QSettings, Qt
from qtpy.QtGui import QAction, QActionGroup, QCloseEvent, QKeySequence
from qtpy.QtWidgets import QDockWidget, QMainWindow, QMenu, QProgressBar, QSplitter, QTabWidget, QToolBar

from aeflab_gui.charts.export import Export, save_export
from aeflab_gui.control.controller import Controller
from aeflab_gui.control.jobs import BenchInfo
from aeflab_gui.control.run_queue import RunQueue
from aeflab_gui.views.base import View
from aeflab_gui.views.chip import ChipView
from aeflab_gui.views.design import DesignView
from aeflab_gui.views.knobs import KnobPanel
from aeflab_gui.views.lab_book.view import LabBookView
from aeflab_gui.views.procedures.view import ProceduresView
from aeflab_gui.views.softmax import SoftmaxView
from aeflab_gui.views.spectrum.view import SpectrumView
from aeflab_gui.views.start import StartView
from aeflab_gui.views.transfer import TransferView
from aeflab_gui.widgets import theme
from aeflab_gui.widgets.basic import ask_path, column, label, panel
from aeflab_gui.window import help_pages
from aeflab_gui.window.banner import Banner
from aeflab_gui.window.header import SAFE_KEY, Header
from aeflab_gui.window.workflow_bar import WorkflowBar
from aeflab_procedures import Calibrate

_LAYOUT_VERSION = 2
_FIRST_SIZE = (1366, 768)
_KNOBS_WIDTH_PX = 430
_NOTE_MS = 15_000
_PROGRESS_STEP = 2  # percent
_LOG_OFF_PATIENCE_S = 4.0  # Windows offers to end a program that has not answered within 5 s
_FIGURES, _TABLES = "PDF (*.pdf);;SVG (*.svg);;PNG (*.png)", "CSV (*.csv)"


class Window(QMainWindow):
    def __init__(self, settings: QSettings, out: Path, procedures: Sequence[type] = ()) -> None:
        super().__init__()
        self._settings = settings
        self._closing = self._closed = self._unattended = False
        self.commands: dict[str, QAction] = {}
        usual = "dark" if theme.is_dark() else "light"
        self._theme = saved if (saved := settings.value("theme")) in theme.THEMES else usual
        theme.apply_theme(self._theme)
        self.setWindowTitle("aeflab")
        self.controller = controller = Controller(self)
        self.queue = queue = RunQueue(controller, out)
        self.header, self.knobs = Header(controller), KnobPanel(controller)
        self.start, self.chip = StartView(controller), ChipView(controller)
        self.spectrum, self.transfer = SpectrumView(controller), TransferView(controller)
        self.softmax, self.procedures = SoftmaxView(controller, queue), ProceduresView(controller, queue, procedures)
        self.lab_book, self.design = LabBookView(controller, out, self.procedures.kinds), DesignView(controller)
        live: list[View] = [self.chip, self.spectrum, self.transfer, self.softmax]
        self.views: list[View] = [self.start, *live, self.procedures, self.lab_book, self.design]
        self.workflow = WorkflowBar(
            controller, queue, [self._choose_bench, self._sweep, self._calibrate, self._softmax]
        )
        self.tabs, self.activity, self.progress = QTabWidget(), label(), QProgressBar()
        self.banner = Banner(controller, self.tabs)
        self._arrange()
        self._add_menus()
        self._connect()
        self._restore_layout()
        self._show_activity()

    def set_theme(self, name: str) -> None:
        self._theme = name
        theme.apply_theme(name)

    def show_view(self, view: View) -> None:
        self.tabs.setCurrentWidget(view)

    def export(self, export: Export, path: Path) -> None:
        def saved(paths: list[Path]) -> None:
            self.controller.note.emit(f"Saved {', '.join([str(paths[0]), *(each.name for each in paths[1:])])}.")

        self.controller.files.submit(partial(save_export, export, path), saved)

    def close_unattended(self) -> None:
        """Close for a signal, when nobody may be there to answer a question or read a warning."""
        if not self._unattended:
            self._unattended = True
            self.close()

    def prepare_for_log_off(self) -> None:
        """The system may end the process as soon as this returns, so it waits until the bench is safe."""
        self.controller.make_safe_and_wait("the computer is logging off or shutting down", _LOG_OFF_PATIENCE_S)
        self._save_layout()
        self.close_unattended()

    def closeEvent(self, event: QCloseEvent) -> None:
        """The window stays, and keeps drawing, until the bench is safe and closed."""
        event.setAccepted(self._closed)
        if self._closed:
            self._save_layout()
            self.controller.finish()
        elif self.queue.running is not None and not (self._unattended or self._closing):
            self.banner.ask_to_close()
        else:
            self._begin_closing()

    def _begin_closing(self) -> None:
        if not self._closing:
            self._closing = True
            self.banner.ask_to_close(False)
            self.controller.make_safe("the window was closed", closing=True)

    def _bench_closed(self) -> None:
        self._closed = True
        if self.controller.unsafe and not self._unattended:
            self.banner.say("Close the window again to leave.")
        else:
            self.close()

    def _choose_bench(self) -> None:
        if self.controller.lost:
            self.controller.reconnect()
        elif self.controller.info is None and self.tabs.currentWidget() is self.start:
            self.controller.note.emit("Choose a virtual chip or a bench file, on this page.")
            self.start.virtual.setFocus()
        else:
            self.show_view(self.start)

    def _sweep(self) -> None:
        self.show_view(self.spectrum)
        self.spectrum.sweep_once()

    def _calibrate(self) -> None:
        """With the settings of the form, and for softmax unless another objective was chosen there."""
        self.show_view(self.procedures)
        form = self.procedures.choose(Calibrate)
        if "objective" not in form.chosen_by_hand:
            form.inputs["objective"].setValue("softmax")
        self.procedures.enqueue()

    def _softmax(self) -> None:
        self.show_view(self.softmax)
        if not self.softmax.run.isChecked():
            self.softmax.run.click()

    def _arrange(self) -> None:
        top = QToolBar("Bench", movable=False)
        top.setObjectName("header")
        layout = column(self.header, self.workflow)
        layout.setSpacing(2)
        top.addWidget(panel(layout))
        top.toggleViewAction().setVisible(False)
        self.addToolBar(top)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)
        self.tabs.setDocumentMode(True)
        for view in self.views:
            self.tabs.addTab(view, view.title)
        self.setCentralWidget(self.tabs)
        self.dock = QDockWidget("Chip and knobs", self)
        self.dock.setObjectName("Knobs")
        self.dock.setWidget(self.knobs)
        self.addDockWidget(Qt.DockWidgetArea.LeftDockWidgetArea, self.dock)
        self.progress.setFixedSize(140, self.fontMetrics().height())
        self.statusBar().addPermanentWidget(self.activity)
        self.statusBar().addPermanentWidget(self.progress)

    def _connect(self) -> None:
        controller = self.controller
        self.knobs.channel_chosen.connect(self.header.choose_channel)
        for view in self.views:
            self.knobs.channel_chosen.connect(view.choose_channel)
        self.knobs.drawing.port_clicked.connect(self._show_power)
        self.procedures.opened.connect(partial(self._open_in, self.lab_book))
        self.softmax.queued.connect(partial(self.show_view, self.procedures))
        self.queue.started.connect(lambda _: self.banner.say(""))
        self.queue.ended.connect(lambda _: self.lab_book.refresh() if self.lab_book.isVisible() else None)
        self.banner.close_confirmed.connect(self._begin_closing)
        controller.connected.connect(self._show_bench)
        controller.failed.connect(lambda text: None if self.procedures.shows_failure(text) else self.banner.say(text))
        controller.note.connect(lambda text: self.statusBar().showMessage(text, _NOTE_MS))
        controller.step.connect(lambda text: self.activity.setText(f"{controller.busy}: {text}"))
        controller.progress.connect(self._show_progress)
        controller.stepping.connect(lambda done: self.statusBar().showMessage(f"Stepping: {done:.0%}", 2000))
        controller.changed.connect(self._show_activity)
        controller.closed.connect(self._bench_closed)

    def _add_menus(self) -> None:
        controller, bar, power = self.controller, self.menuBar(), self.chip.power
        files, bench, knobs, view, helps = map(bar.addMenu, ("&File", "&Bench", "&Knobs", "&View", "&Help"))
        self._add(files, "Open a spectrum…", partial(self._ask_in, self.spectrum), "Ctrl+O")
        self._add(files, "Open a run…", partial(self._ask_in, self.lab_book), "Ctrl+R")
        files.addSeparator()
        self._add(files, "Export plots…", partial(self._ask_to_export, _FIGURES, "pdf"), "Ctrl+P")
        self._add(files, "Export data…", partial(self._ask_to_export, _TABLES, "csv"), "Ctrl+E")
        files.addSeparator()
        self._add(files, "Quit", self.close, "Ctrl+Q")
        self._add(bench, "Connect to a bench file…", self.start.ask_for_bench_file)
        self._add(bench, "Disconnect", controller.close_bench)
        bench.addSeparator()
        safe = self._add(bench, "Make safe", controller.make_safe, SAFE_KEY)
        safe.setShortcutContext(Qt.ShortcutContext.ApplicationShortcut)
        self.addAction(safe)
        self._add(knobs, "Undo", controller.undo, "Ctrl+Z")
        self._add(knobs, "Redo", controller.redo, "Ctrl+Shift+Z")
        self._add(knobs, "Save the operating point…", self.knobs.ask_to_save, "Ctrl+S")
        self._add(knobs, "Load a point or a calibration…", self.knobs.ask_to_load, "Ctrl+L")
        self._add(knobs, "Reset the power's peak", power.reset, "F9").setShortcutContext(safe.shortcutContext())
        self._fill_view_menu(view)
        pages = {
            "First steps": help_pages.first_steps,
            "Glossary": help_pages.glossary,
            "Shortcuts": lambda: help_pages.shortcuts(self.commands.values()),
            "About": help_pages.about,
        }
        for title, topics in pages.items():
            self._add(helps, title, partial(self._show_help, title, topics), "F1" * (title == "First steps"))

    def _fill_view_menu(self, menu: QMenu) -> None:
        for number, view in enumerate(self.views, start=1):
            self._add(menu, view.title, partial(self.show_view, view), f"Ctrl+{number}")
        menu.addSeparator()
        menu.addAction(self.dock.toggleViewAction())
        self._add(menu, "Reset the layout", self._reset_layout)
        menu.addSeparator()
        themes = QActionGroup(self)
        for name in theme.THEMES:
            action = themes.addAction(self._add(menu, f"{name.capitalize()} theme", partial(self.set_theme, name)))
            action.setCheckable(True)
            action.setChecked(name == self._theme)

    def _add(self, menu: QMenu, text: str, triggered: Callable[[], object], key: str = "") -> QAction:
        self.commands[text.rstrip("…")] = action = menu.addAction(text)
        action.setShortcut(QKeySequence(key))
        action.triggered.connect(lambda *_: triggered())
        return action

    def _show_help(self, title: str, topics: Callable[[], list[help_pages.Topic]]) -> None:
        help_pages.HelpPage(self, title, topics()).show()

    def _show_power(self, port: str) -> None:
        self.show_view(self.chip)
        self.chip.power.port.setCurrentText(port)

    def _show_bench(self, info: BenchInfo | None) -> None:
        self.dock.setVisible(info is not None)
        if info is not None:
            self.banner.say("")
            self._save_recent()
            if self.tabs.currentWidget() is self.start:
                self.show_view(self.chip)

    def _open_in(self, view: LabBookView | SpectrumView, path: Path) -> None:
        self.show_view(view)
        view.open(path)

    def _ask_in(self, view: LabBookView | SpectrumView) -> None:
        self.show_view(view)
        view.ask_to_open()

    def _ask_to_export(self, kinds: str, ending: str) -> None:
        view = self.views[self.tabs.currentIndex()]
        name = f"{view.title.lower().replace(' ', '-')}.{ending}"
        ask_path(self, "Export", partial(self.export, view.export()), kinds, save_as=name)

    def _show_progress(self, percent: float) -> None:
        # A bar paints at once when it is set, and with it whatever else is waiting to be painted.
        if abs(percent - self.progress.value()) >= _PROGRESS_STEP:
            self.progress.setValue(round(percent))

    def _show_activity(self) -> None:
        busy = self.controller.busy
        if not self.activity.text().startswith(busy) or not busy:
            self.activity.setText(busy)
            self.progress.setValue(0)
        self.progress.setVisible(bool(busy))
        for name in ("Connect to a bench file", "Disconnect"):
            self.commands[name].setEnabled(not busy and not self._closing)

    def _splitters(self) -> dict[str, QSplitter]:
        named = [each for each in self.findChildren(QSplitter) if "-" in each.objectName()]
        return {f"splitters-{_LAYOUT_VERSION}/{each.objectName()}": each for each in named}

    def _reset_layout(self) -> None:
        self.dock.setFloating(False)
        self.addDockWidget(Qt.DockWidgetArea.LeftDockWidgetArea, self.dock)
        self.dock.show()
        self.resizeDocks([self.dock], [_KNOBS_WIDTH_PX], Qt.Orientation.Horizontal)
        self.dock.setVisible(self.controller.info is not None)
        self.chip.reset_layout()

    def _restore_layout(self) -> None:
        screen = self.screen().availableSize()
        self.resize(min(_FIRST_SIZE[0], screen.width()), min(_FIRST_SIZE[1], screen.height() - 30))
        saved = {key: v for key in self._settings.allKeys() if isinstance(v := self._settings.value(key), QByteArray)}
        self.restoreGeometry(saved.get("geometry", QByteArray()))
        if not self.restoreState(saved.get("docks", QByteArray()), _LAYOUT_VERSION):
            self._reset_layout()
        self.dock.hide()
        for key, splitter in self._splitters().items():
            splitter.restoreState(saved.get(key, QByteArray()))
        self.procedures.hold.setChecked(self._settings.value("hold") == "yes")
        self.start.show_recent(str(self._settings.value("recent") or "").splitlines())

    def _save_recent(self) -> None:
        self._settings.setValue("recent", "\n".join(self.start.recent))

    def _save_layout(self) -> None:
        values = {
            "geometry": self.saveGeometry(),
            "docks": self.saveState(_LAYOUT_VERSION),
            "theme": self._theme,
            "hold": "yes" if self.procedures.hold.isChecked() else "no",
            **{key: splitter.saveState() for key, splitter in self._splitters().items()},
        }
        for key, value in values.items():
            self._settings.setValue(key, value)
        self._save_recent()
        self._settings.sync()
