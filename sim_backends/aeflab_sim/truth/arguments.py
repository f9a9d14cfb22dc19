"""From a backend and the arguments of a caller to the rig and what reaches its chip."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from aeflab.arrays import FloatArray
from aeflab.bench.backend import Backend
from aeflab.benchfile.schema import Port
from aeflab.errors import InputError
from aeflab_sim.backend import SimulatedBackend
from aeflab_sim.rig.rig import Rig


def rig_of(backend: Backend) -> Rig:
    if not isinstance(backend, SimulatedBackend):
        raise InputError("true values exist only on a virtual bench in this process. Use one such as sim:high-q.")
    return backend.rig


def check_channel(rig: Rig, channel: int) -> None:
    if channel not in range(count := len(rig.config.chip.channels)):
        raise InputError(f"there is no channel {channel}; the chip has {count}, counted from 0.")


def stage_c(rig: Rig, temperature_c: float | None) -> float:
    chip = rig.config.chip
    if not chip.temperature_controlled:
        return rig.settings.ambient_c
    return chip.temperature_c if temperature_c is None else temperature_c


def shaped(values: ArrayLike | None, name: str, width: int, each: str) -> FloatArray:
    array = np.atleast_2d(np.asarray(values, dtype=float))
    if array.ndim != 2 or array.shape[1] != width or not np.isfinite(array).all():
        raise InputError(
            f"{name} should hold a finite value for each {each}, {width} in a row; its shape is {np.shape(array)}."
        )
    return array


def by_port(ports: Sequence[Port | None], volts: FloatArray) -> dict[Port, FloatArray]:
    return {port: column for port, column in zip(ports, volts.T, strict=True) if port is not None}


def delivered_v(rig: Rig, ports: Sequence[Port | None], sent: dict[Port, FloatArray], levels: int) -> FloatArray:
    """What arrives at the far end of the wires that the bench file says are on these ports."""
    volts = np.zeros((levels, len(ports)))
    for ring, port in enumerate(map(rig.cabling.actual, ports)):
        if port is not None and port in sent:
            lead = rig.cabling.lead(port)
            volts[:, ring] = lead.sign * lead.outputs.quantised_v(lead.index, sent[port])
    return volts
