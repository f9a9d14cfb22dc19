"""Reading run folders for the lab book, and keeping a note in each."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aeflab.errors import InputError
from aeflab.files.text import read_text
from aeflab.files.writing import write_atomically
from aeflab.records import runs
from aeflab.records.calibration import FILE_NAME
from aeflab.reports.jobs.verdicts import verdict_of
from aeflab.reports.symbols import Verbatim
from aeflab.reports.verdict import Verdict
from aeflab_gui.charts.chart import Chart
from aeflab_gui.charts.results import Results, error_tolerance
from aeflab_gui.charts.traces import trace_chart
from aeflab_gui.views.procedures.form import setting_text
from aeflab_procedures.framework.base import title_of

NOTE = "note.txt"
MOST_LISTED = 5000

_MOST_TRACES = 64
_LONGEST_NOTE_BYTES = 100_000
_LOG_TAIL_BYTES = 20_000


@dataclass(frozen=True)
class Entry:
    """``words`` is all that a search looks in, in lower case."""

    path: Path
    started: str
    title: str
    chip: str
    verdict: Verdict
    note: str
    words: str

    def matches(self, query: str) -> bool:
        return all(word in self.words for word in query.casefold().split())


@dataclass(frozen=True)
class OpenedRun:
    run: runs.Run
    entry: Entry
    results: Results
    traces: dict[str, Chart]
    settings: dict[str, str]
    """By the names that the procedure's form has for them."""
    problems: tuple[str, ...]
    log: str
    has_calibration: bool


class Book:
    """For one thread. A run that has ended is read again only when its files change."""

    def __init__(self, kinds: Sequence[type]) -> None:
        self._kinds = {kind.__name__: kind for kind in kinds}
        self._known: dict[Path, tuple[object, Entry]] = {}

    def entries(self, folder: Path) -> list[Entry]:
        """Newest first."""
        paths = sorted((summary.parent for summary in folder.glob(f"*/{runs.SUMMARY}")), reverse=True)
        return sorted(map(self._entry, paths[:MOST_LISTED]), key=lambda entry: entry.started, reverse=True)

    def open(self, path: Path) -> OpenedRun:
        run, traces, problems = runs.open_run(path), {}, []
        # The last traces of a long run, such as its verification, matter most.
        for name in run.trace_names()[-_MOST_TRACES:]:
            try:
                traces[name] = trace_chart(run.trace(name))
            except InputError as error:
                problems.append(f"The trace {name} cannot be shown: {error}")
        results = Results.of(run.results())
        results.tolerance = error_tolerance(run.result)
        has_calibration = (path / FILE_NAME).is_file() and run.result.get("step") == "verified"
        settings = self._settings(run)
        return OpenedRun(
            run, self._entry(path), results, traces, settings, tuple(problems), _log(path), has_calibration
        )

    def _settings(self, run: runs.Run) -> dict[str, str]:
        settings, kind = run.summary.get("settings"), self._kinds.get(run.summary["procedure"])
        parameters = kind().parameter_objects() if kind else {}
        named = {}
        for key, value in settings.items() if isinstance(settings, dict) else ():
            if value != "":
                name = parameters[key].name if key in parameters else key
                named[name] = setting_text(parameters.get(key), value)
        return named

    def _entry(self, path: Path) -> Entry:
        stamps = [file.stat().st_mtime_ns for file in (path / runs.SUMMARY, path / NOTE) if file.is_file()]
        known = self._known.get(path)
        if known is None or known[0] != stamps or known[1].verdict.state == "running":
            self._known[path] = known = stamps, self._read_entry(path)
        return known[1]

    def _read_entry(self, path: Path) -> Entry:
        try:
            run, note = runs.open_run(path), _note(path)
        except (InputError, OSError) as error:
            verdict = Verdict("caution", "This run cannot be read.", (Verbatim(error),), "damaged")
            return Entry(path, "", path.name, "", verdict, "", f"{path.name} damaged".casefold())
        summary, verdict = run.summary, verdict_of(run)
        kind = self._kinds.get(summary["procedure"])
        title, chip = title_of(kind) if kind else summary["procedure"], str(summary.get("chip") or "")
        started = str(summary.get("started") or "")[:19].replace("T", " ")
        data = "simulated" if summary.get("simulated") else "real"
        texts = (path.name, started, title, chip, verdict.state, run.status, verdict.brief, note, data)
        words = " ".join(map(str, (*texts, summary.get("error") or "", summary.get("settings") or "")))
        return Entry(path, started, title, chip, verdict, note, words.casefold())


def save_note(path: Path, note: str) -> None:
    if note.strip():
        write_atomically(path / NOTE, note.strip() + "\n")
    else:
        (path / NOTE).unlink(missing_ok=True)


def _note(path: Path) -> str:
    try:
        return read_text(path / NOTE, _LONGEST_NOTE_BYTES).strip() if (path / NOTE).is_file() else ""
    except InputError as error:
        return f"({error})"


def _log(path: Path) -> str:
    if not (path / runs.LOG).is_file():
        return ""
    with (path / runs.LOG).open("rb") as file:
        file.seek(max((path / runs.LOG).stat().st_size - _LOG_TAIL_BYTES, 0))
        return file.read().decode("utf-8", errors="replace")
