"""A form made from a procedure's parameters."""

import inspect
import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from pymeasure.display.inputs import BooleanInput, ListInput
from pymeasure.experiment import BooleanParameter, FloatParameter, IntegerParameter, ListParameter, Parameter, Procedure
from qtpy.QtWidgets import QFormLayout, QLineEdit, QToolButton, QWidget

import aeflab_procedures
from aeflab.errors import InputError
from aeflab_gui.widgets.basic import ask_path, guarded, label, row
from aeflab_gui.widgets.entry import Entry
from aeflab_procedures import BenchProcedure, Calibrate, Characterize, ResonanceSweep, Softmax, Track, Verify
from aeflab_procedures.framework.parameters import FileParameter, FractionParameter

# The window supplies these itself.
_NOT_ASKED = ("bench_file", "out")
_EVERYDAY = (Calibrate, Softmax, ResonanceSweep, Characterize, Track, Verify)


def find_procedures(own: Sequence[type] = ()) -> list[list[type]]:
    """In groups: the everyday ones, a lab's own, and the rest of aeflab's."""
    for kind in own:
        if not (inspect.isclass(kind) and issubclass(kind, Procedure)):
            raise InputError(f"{kind!r} is no pymeasure procedure. Give the class itself.")
    exported = [getattr(aeflab_procedures, name) for name in aeflab_procedures.__all__]
    ours = [kind for kind in exported if inspect.isclass(kind) and issubclass(kind, Procedure)]
    groups: list[list[type]] = [
        list(_EVERYDAY),
        [kind for kind in dict.fromkeys(own) if kind not in ours],
        [kind for kind in ours if kind not in (BenchProcedure, *_EVERYDAY)],
    ]
    return [group for group in groups if group]


class Form(QWidget):
    """Choices and switches are pymeasure's inputs. Numbers are not, since its spin boxes clip without a word."""

    def __init__(self, kind: type) -> None:
        super().__init__()
        self.kind = kind
        self.inputs: dict[str, Any] = {}
        self.chosen_by_hand: set[str] = set()
        """The choices that the user has made, even if they are the default."""
        self._parameters = kind().parameter_objects()
        layout = QFormLayout(self)
        layout.setContentsMargins(0, 0, 4, 0)
        layout.setVerticalSpacing(4)
        layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        layout.setRowWrapPolicy(QFormLayout.RowWrapPolicy.WrapLongRows)
        summary = " ".join((kind.__doc__ or "").split("\n\n")[0].replace("``", "").split())
        layout.addRow(label(summary, muted=True, wrap=True))
        declared = [name for base in kind.__mro__ for name in vars(base) if name in self._parameters]
        for name in dict.fromkeys([*declared, *self._parameters]):
            if not (issubclass(kind, BenchProcedure) and name in _NOT_ASKED):
                self._add(layout, name, self._parameters[name])

    def values(self) -> dict[str, Any]:
        """What is blank is left to the parameter's default. Raises ``InputError`` for a number that is wrong."""
        found: dict[str, Any] = {}
        for name, widget in self.inputs.items():
            if isinstance(widget, Entry):
                found[name] = _number(widget, self._parameters[name])
            else:
                found[name] = widget.text().strip() if isinstance(widget, QLineEdit) else widget.value()
        return {name: value for name, value in found.items() if value is not None and value != ""}

    def _add(self, layout: QFormLayout, name: str, parameter: Parameter) -> None:
        title, about = label(parameter.name), getattr(parameter, "description", None) or ""
        if isinstance(parameter, BooleanParameter):
            layout.addRow(widget := BooleanInput(parameter))
        elif isinstance(parameter, ListParameter):
            layout.addRow(title, widget := guarded(ListInput(parameter)))
            widget.activated.connect(lambda _: self.chosen_by_hand.add(name))
        elif isinstance(parameter, FloatParameter | IntegerParameter):
            layout.addRow(title, widget := _entry(parameter))
        else:
            widget = QLineEdit(str(parameter.value) if parameter.is_set() else "")
            layout.addRow(title, _with_browse(widget) if isinstance(parameter, FileParameter) else row(widget))
        widget.setAccessibleName(parameter.name)
        for part in (widget, title):
            part.setToolTip(about)
        self.inputs[name] = widget


def setting_text(parameter: Parameter | None, value: object) -> str:
    """A setting of a past run, as the form would show it."""
    if parameter is None or isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if _is_automatic(parameter, value):
        return "automatic"
    if isinstance(parameter, FractionParameter):
        return f"{100 * value:.10g}%"
    return f"{value:.10g} {getattr(parameter, 'units', None) or ''}".strip()


def _is_automatic(parameter: Parameter, value: float) -> bool:
    """Whether the value is a code, as in "0 lets alignment choose"."""
    return value <= 0 and f" {value:g} " in f" {getattr(parameter, 'description', None)}"


def _entry(parameter: Parameter) -> Entry:
    value = parameter.value if parameter.is_set() else None
    is_automatic = value is not None and _is_automatic(parameter, value)
    scale, unit = (100, "%") if isinstance(parameter, FractionParameter) else (1, parameter.units or "")
    shown = None if is_automatic or value is None else float(Decimal(str(value)) * scale)
    is_whole = isinstance(parameter, IntegerParameter)
    step = 10.0 ** (math.floor(math.log10(abs(shown))) - 1) if shown and not is_whole else 1.0
    hint = "automatic" if is_automatic else ""
    placeholder = f"{hint} ({unit})".strip() if unit else hint
    entry = Entry(parameter.name, shown, 0 if is_whole else None, step, unit, placeholder=placeholder)
    entry.stops = (scale * parameter.minimum, scale * parameter.maximum)
    entry.setMinimumWidth(entry.fontMetrics().horizontalAdvance("automatic (nm)") + 28)
    return entry


def _number(entry: Entry, parameter: Parameter) -> float | None:
    try:
        value = entry.typed()
    except InputError as error:
        raise InputError(f"{parameter.name}: {error}") from None
    if value is None:
        return None
    if isinstance(parameter, FractionParameter):
        if not entry.stops[0] <= value <= entry.stops[1]:
            raise InputError(
                f"{parameter.name}: should be from {entry.stops[0]:g}% to {entry.stops[1]:g}%, not {value:g}%."
            )
        return float(Decimal(str(value)) / 100)
    return int(value) if isinstance(parameter, IntegerParameter) else value


def _with_browse(edit: QLineEdit) -> Any:
    browse = QToolButton()
    browse.setText("…")
    browse.setAccessibleName("Choose a file")
    browse.clicked.connect(lambda *_: ask_path(edit, "Choose a file", lambda path: edit.setText(str(path))))
    return row(edit, browse, grow=edit)
