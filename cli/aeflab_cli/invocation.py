"""A command as it was given, kept in each of its run folders, so that ``resume`` can finish all that it was asked for.

``resume`` calls the same command again. Its runs are numbered in the order that it asks ``jobs.perform`` for them.
Those that had finished are handed back, the one that was stopped goes on, and the rest are made as usual. So whatever
a command does between and after its runs, it does when it is resumed too.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from aeflab.records.runs import Run

KEY = "command"
"""In a run's summary."""


@dataclass(frozen=True)
class Step:
    """A run that went to its end, with what the command learnt beside the run's own result."""

    number: int
    run: Path
    failure: str | None = None
    truth: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Note:
    """What a run's summary says of the command that made it."""

    name: str
    options: dict[str, Any]
    step: int = 0
    finished: list[Step] = field(default_factory=list)
    complete: bool = False


@dataclass
class Invocation:
    name: str
    options: Mapping[str, Any]
    finished: dict[int, Step] = field(default_factory=dict)
    stopped: "dict[int, Run]" = field(default_factory=dict)
    steps_begun: int = 0
    last_folder: Path | None = None
    """Of the run that ended last, until the next one begins."""
    left_live: bool = False

    def call(self, command: Callable[..., None]) -> None:
        token = _current.set(self)
        try:
            command(**self.options)
        except typer.Exit:
            self._mark_complete()
            raise
        except Exception as error:
            self._say_what_stands(error)
            raise
        else:
            self._mark_complete()
        finally:
            _current.reset(token)

    def note(self, step: int, *, complete: bool = False) -> Note:
        options = {name: _from_anywhere(name, value) for name, value in self.options.items()}
        earlier = [done for number, done in self.finished.items() if number <= step]
        return Note(self.name, options, step, earlier, complete)

    def save_note(self, step: Step, *, complete: bool = False) -> None:
        from aeflab.errors import InputError
        from aeflab.records.runs import amend_summary

        # Without the note, a resume only does a little more than it need have.
        with contextlib.suppress(OSError, InputError):
            amend_summary(step.run, {KEY: self.note(step.number, complete=complete)})

    def _mark_complete(self) -> None:
        for step in self.finished.values():
            self.save_note(step, complete=True)

    def _say_what_stands(self, error: Exception) -> None:
        if self.last_folder is not None:
            rest = f" Mend the cause, and 'aeflab resume {self.last_folder}' does the rest." * (self.name in RESUMABLE)
            error.add_note(f"The run itself went to its end, and its results are in {self.last_folder}.{rest}")
        if self.left_live:
            error.add_note("The bench is still live, as --hold asked. 'aeflab safe' switches it off.")


RESUMABLE = ("calibrate", "characterize", "demo", "softmax")
"""A run folder may come from anybody, so it can have no other command called."""

_current: ContextVar[Invocation | None] = ContextVar("invocation", default=None)


def current() -> Invocation:
    return _current.get() or Invocation("", {})


def noted(name: str, command: Callable[..., None]) -> Callable[..., None]:
    """``command``, with its options kept for the runs that it makes."""

    @functools.wraps(command)
    def call(**options: Any) -> None:
        Invocation(name, options).call(command)

    return call


def _from_anywhere(name: str, value: object) -> object:
    """An option's value in a form that means the same in another working folder."""
    if name == "bench" and isinstance(value, str) and value.lower().endswith((".yaml", ".yml")):
        return Path(value).expanduser().absolute()
    return value.absolute() if isinstance(value, Path) else value
