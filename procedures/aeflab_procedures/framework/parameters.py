"""pymeasure parameters that refuse what is not finite, never round, and name themselves in their errors.

A procedure declares them like this, and an editor then completes its keywords and mypy checks them::

    @parameters.keywords
    class Soak(BenchProcedure):
        duration_s: parameters.Number = parameters.number("Duration", 60.0, 0.0, 3600.0, "s")
"""

import contextlib
import math
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar, dataclass_transform

from pymeasure.experiment import FloatParameter, IntegerParameter, ListParameter, Parameter

from aeflab.errors import InputError
from aeflab.files.documents import suggestion

IN_MEMORY = "(given in Python)"

_Read = TypeVar("_Read")
_Given = TypeVar("_Given")
_Class = TypeVar("_Class", bound=type)


class Setting(Generic[_Read, _Given]):
    """The annotation of a parameter: the type that the procedure reads, and the types that a caller may give.

    None, for a keyword, takes the default.
    """

    if TYPE_CHECKING:

        def __get__(self, procedure: object, owner: object = None) -> _Read: ...
        def __set__(self, procedure: object, value: _Given | None) -> None: ...


Number = Setting[float, float]
Count = Setting[int, int]
Text = Setting[str, str]
Choice = Setting[_Read, str]
File = Setting[str, str | Path]
FileOr = Setting[str, str | Path | _Given]


@dataclass_transform(kw_only_default=True, eq_default=False)
def keywords(procedure: _Class) -> _Class:
    """Tell editors and type checkers that the annotated attributes of this class are its constructor's keywords."""
    return procedure


def _precise_input(parameter: Parameter, **options: Any) -> Any:
    """pymeasure's own input box, with all the digits. Qt is imported only when a window asks for one."""
    from pymeasure.display.inputs import ScientificInput

    class PreciseInput(ScientificInput):  # type: ignore[misc]
        def toString(self, value: float, format: str = "g", precision: int = 12) -> str:
            return str(super().toString(value, format, precision))

    return PreciseInput(parameter, **options)


class _Number(FloatParameter):  # type: ignore[misc]
    def convert(self, value: object) -> float:
        try:
            number = float(str(value).strip().removesuffix(self.units or ""))
        except ValueError:
            number = math.nan
        if not self.minimum <= number <= self.maximum:
            span = f"{self.minimum:g} to {self.maximum:g} {self.units or ''}".strip()
            raise InputError(f"{self.name}: should be a number from {span}, not {value}.")
        return number

    def __str__(self) -> str:
        return f"{self.value!r} {self.units or ''}".strip() if self.is_set() else ""


class FractionParameter(_Number):
    """A fraction, which a window shows in percent. Text may be either: 0.005 or 0.5%."""

    def convert(self, value: object) -> float:
        if isinstance(value, str) and value.strip().endswith("%"):
            with contextlib.suppress(ArithmeticError):
                value = Decimal(value.strip().removesuffix("%").strip()) / 100
        return super().convert(value)


class _Count(IntegerParameter):  # type: ignore[misc]
    def convert(self, value: object) -> int:
        text = str(value).strip()
        if not (text.isdecimal() and self.minimum <= int(text) <= self.maximum):
            raise InputError(
                f"{self.name}: should be a whole number from {self.minimum} to {self.maximum}, not {value}."
            )
        return int(text)


class _Choice(ListParameter):  # type: ignore[misc]
    def convert(self, value: object) -> str:
        if (text := str(value).strip().lower()) not in self.choices:
            raise InputError(f"{self.name}: there is no '{value}'. {suggestion(text, self.choices)}")
        return text


class _Text(Parameter):  # type: ignore[misc]
    def convert(self, value: object) -> str:
        return str(value)


class FileParameter(Parameter):  # type: ignore[misc]
    """A path. From Python, the procedure's constructor also takes the loaded object in its place."""

    def convert(self, value: str | Path) -> str:
        return str(value)


def number(name: str, default: float, low: float, high: float, units: str | None = None, about: str = "") -> Any:
    """A number from ``low`` to ``high``. ``name`` is its label in a window, and ``about`` its help."""
    options = {"units": units, "ui_class": _precise_input, "description": about or None}
    return _Number(name, default=default, minimum=low, maximum=high, **options)


def fraction(name: str, default: float, low: float, high: float, about: str = "") -> Any:
    """The default and the bounds are fractions too."""
    options = {"ui_class": _precise_input, "description": about or None}
    return FractionParameter(name, default=default, minimum=low, maximum=high, **options)


def count(name: str, default: int, low: int, high: int, about: str = "") -> Any:
    """A whole number from ``low`` to ``high``."""
    return _Count(name, default=default, minimum=low, maximum=high, description=about or None)


def choice(name: str, choices: Sequence[str], about: str = "") -> Any:
    """The first choice is the default."""
    return _Choice(name, choices=list(choices), default=choices[0], description=about or None)


def text(name: str, default: str = "", about: str = "") -> Any:
    """Any text."""
    return _Text(name, default=default, description=about or None)


def file(name: str, default: str = "", about: str = "") -> Any:
    """A path, for which a window offers a browser."""
    return FileParameter(name, default=default, description=about or None)
