"""From a run's traces to its characterisation. A run that ended early gives as much as it got to."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from aeflab.analysis.characterization import optics, relaxation, responses, steadiness
from aeflab.analysis.characterization.drift import add_drift
from aeflab.analysis.characterization.electrodes import add_electrodes
from aeflab.analysis.characterization.heater_circuit import HeaterCircuit, add_heater_circuit
from aeflab.analysis.characterization.results import FORMAT_VERSION, Characterization, Setup
from aeflab.analysis.characterization.swept import add_swept
from aeflab.analysis.characterization.tuning_curve import HysteresisSweeps, TuningCurve, fit_tuning_curve
from aeflab.errors import InputError
from aeflab.records.runs import Run, Trace, open_run

_NO_MONITORS = (
    "Without through-port monitors, a ring's peak drop cannot be told from the loss around it, so D_max, Q_i, Q_ext, "
    "the extinction and the loss of each stage are not measured."
)


def is_characterization(run: Run) -> bool:
    return isinstance(run.result.get("setup"), dict)


def analyse_run(run: Run | str | Path) -> Characterization:
    """Fit what a characterisation recorded, whether it finished or not. This needs no bench.

    Parameters
    ----------
    run
        A run of ``Characterize`` or of one of its parts, or its folder.

    Returns
    -------
    Characterization
        A damaged trace costs only its own values, and gets a note.

    Raises
    ------
    InputError
        If the run is of another kind, or its summary is damaged.
    """
    run = run if isinstance(run, Run) else open_run(run)
    found, names = Characterization(_setup(run)), run.trace_names()
    found.notes += map(str, run.result.get("skipped") or [])
    if "dark" in names:
        with _reading(found, "dark"):
            responses.add_meters(found, run.trace("dark"))
    circuit = HeaterCircuit.plain(found.setup)
    if "heater-currents" in names:
        with _reading(found, "heater-currents"):
            circuit = add_heater_circuit(found, run.trace("heater-currents"))
    for name in (name for name in names if name.startswith("swept-")):
        with _reading(found, name):
            add_swept(found, run.trace(name), circuit)
    if "lines" in names:
        _add_aligned(found, run, circuit)
    return found


def _add_aligned(found: Characterization, run: Run, circuit: HeaterCircuit) -> None:
    names, tuning, input_w, step = run.trace_names(), None, 0.0, None
    with _reading(found, "lines"):
        lines = run.trace("lines")
        tuning, input_w = add_lines(found, lines), float(lines["input_w"].mean())
    if tuning is None:
        return
    faded_v = None
    if "step" in names:
        with _reading(found, "step"):
            step = relaxation.add_step(found, run.trace("step"), tuning)
            faded_v = step.faded_in_loop_v(lines) if found.relaxation else None
    with _reading(found, "lines"):
        tuning = add_electrodes(found, tuning, lines["levels_v"], faded_v)
        optics.add_insertion_loss(found, lines, tuning, run.trace("reference") if "reference" in names else None)
    if not found.setup.monitors:
        found.notes.append(_NO_MONITORS)
    steps: dict[str, Callable[[Characterization, Trace, TuningCurve], None]] = {
        "through": optics.add_coupling,
        "orders": optics.add_fsr,
        "background": steadiness.add_background,
        "stability": steadiness.add_stability,
        "heater-tail": responses.add_heater_tail,
        "heaters": partial(responses.add_heaters, circuit=circuit),
        "temperature": responses.add_temperature,
        "power": partial(responses.add_power, lines_input_w=input_w),
        "drift": add_drift,
        "hold": partial(relaxation.add_hold, step=step),
    }
    for name, add in steps.items():
        if name in names:
            with _reading(found, name):
                add(found, run.trace(name), tuning)
    with _reading(found, "lines"):
        optics.state_at_nominal_order(found)


def add_lines(found: Characterization, lines: Trace) -> TuningCurve:
    """Add each ring's resonance, and return the tuning curve with which the other measurements are read."""
    sweeps = HysteresisSweeps.of(lines)
    tuning, fitted_w = fit_tuning_curve(sweeps, lines["levels_v"], found.setup)
    optics.add_resonances(found, sweeps, tuning, fitted_w)
    return tuning


def _setup(run: Run) -> Setup:
    if not is_characterization(run):
        raise InputError(
            f"{run.path}: this run ({run.summary['procedure']}) is no characterisation. "
            "Give a run of 'aeflab characterize --bench'."
        )
    stored = run.result["setup"]
    if isinstance(stored.get("format"), int) and stored["format"] > FORMAT_VERSION:
        raise InputError(f"{run.path}: has format {stored['format']}, newer than this aeflab reads. Upgrade aeflab.")
    damaged = InputError(f"{run.path}: the setup in its summary is damaged. Restore the summary from a copy.")
    try:
        setup = Setup.model_validate(stored)
    except ValidationError:
        raise damaged from None
    listed = sorted(ring for column in setup.columns for ring in column)
    if listed != list(range(setup.rings)) or not 0 < len(setup.columns) == len(setup.channels) == len(setup.nominal_nm):
        raise damaged
    return setup


@contextmanager
def _reading(found: Characterization, name: str) -> Iterator[None]:
    """One damaged trace costs only its own values. A ring that was not measured is NaN throughout, with no warning."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (KeyError, IndexError, ValueError) as error:
        found.notes.append(f"The trace '{name}' could not be analysed, so its values are missing: {error}")
