"""A form made from a procedure's parameters."""

import inspect
import re
from collections.abc import Sequence
from typing import Any

from pymeasure.display.inputs import BooleanInput, ListInput
from pymeasure.experiment import BooleanParameter, ListParameter, Parameter, Procedure
from qtpy.QtWidgets import QFormLayout, QLineEdit, QToolButton, QWidget

import aeflab_procedures
from aeflab.errors import InputError
from aeflab_gui.widgets.basic import ask_path, guarded, label, row
from aeflab_procedures import BenchProcedure, Calibrate
from aeflab_procedures.framework.parameters import FileParameter

# The window supplies these itself.
_NOT_ASKED = ("bench_file", "out")


def find_procedures(own: Sequence[type] = ()) -> dict[str, type]:
    """By name, with the whole chain first."""
    exported = [getattr(aeflab_procedures, name) for name in aeflab_procedures.__all__]
    found = [k for k in exported if inspect.isclass(k) and issubclass(k, Procedure) and k is not BenchProcedure]
    for kind in own:
        if not (inspect.isclass(kind) and issubclass(kind, Procedure)):
            raise InputError(f"{kind!r} is no pymeasure procedure. Give the class itself.")
    kinds: list[type] = [Calibrate, *found, *own]
    return {kind.__name__: kind for kind in kinds}


class Form(QWidget):
    """Choices and switches are pymeasure's inputs. Numbers are text, since its spin boxes clip without a word."""

    def __init__(self, kind: type) -> None:
        super().__init__()
        self.kind = kind
        self.inputs: dict[str, Any] = {}
        layout = QFormLayout(self)
        layout.setContentsMargins(0, 0, 4, 0)
        layout.setVerticalSpacing(4)
        layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        layout.addRow(label(" ".join((kind.__doc__ or "").split("\n\n")[0].split()), muted=True, wrap=True))
        parameters = kind().parameter_objects()
        declared = [name for base in kind.__mro__ for name in vars(base) if name in parameters]
        for name in dict.fromkeys([*declared, *parameters]):
            if not (issubclass(kind, BenchProcedure) and name in _NOT_ASKED):
                self._add(layout, name, parameters[name])

    def values(self) -> dict[str, Any]:
        """What is blank is left to the parameter's default."""
        found = {n: w.text().strip() if isinstance(w, QLineEdit) else w.value() for n, w in self.inputs.items()}
        return {name: value for name, value in found.items() if value != ""}

    def _add(self, layout: QFormLayout, name: str, parameter: Parameter) -> None:
        units, about = getattr(parameter, "units", None), getattr(parameter, "description", None) or ""
        title = label(f"{parameter.name} ({units})" if units else parameter.name)
        if isinstance(parameter, BooleanParameter):
            layout.addRow(widget := BooleanInput(parameter))
        elif isinstance(parameter, ListParameter):
            layout.addRow(title, widget := guarded(ListInput(parameter)))
        else:
            # Where the default is a code, as in "0 lets alignment choose", an empty box says so better.
            value = parameter.value if parameter.is_set() else None
            automatic = isinstance(value, int | float) and value <= 0 and f" {value:g} " in f" {about}"
            widget = QLineEdit("" if automatic or value is None else str(value))
            widget.setPlaceholderText("automatic" if automatic else "")
            layout.addRow(title, _with_browse(widget) if _is_path(parameter) else row(widget))
        widget.setAccessibleName(parameter.name)
        for part in (widget, title):
            part.setToolTip(about)
        self.inputs[name] = widget


def _is_path(parameter: Parameter) -> bool:
    words = f"{parameter.name} {parameter.description or ''}".lower()
    return isinstance(parameter, FileParameter) and re.search(r"\b(file|folder|run|sweep)\b", words) is not None


def _with_browse(edit: QLineEdit) -> Any:
    browse = QToolButton()
    browse.setText("...")
    browse.clicked.connect(lambda *_: ask_path(edit, "Choose a file", lambda path: edit.setText(str(path))))
    return row(edit, browse, grow=edit)
