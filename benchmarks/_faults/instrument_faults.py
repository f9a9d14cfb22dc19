"""The simulator's faults, at a random message or time."""

from typing import Any, get_args

from _faults.trial import Scene
from aeflab.bench.role_table import instruments_playing, uses
from aeflab_sim.backend import SimulatedBackend
from aeflab_sim.rig.faults import NEEDS
from aeflab_sim.settings.virtual import FaultKind

KINDS = get_args(FaultKind)
RETRIED = (
    "timeout",
    "late_reply",
    "dropped_connection",
    "garbled_reply",
    "short_reply",
    "instrument_error",
    "over_range",
)


def fitting(kind: str, backend: SimulatedBackend) -> list[str]:
    """The instruments that can have this kind of fault."""
    return [name for name, emulator in backend.rig.emulators.items() if kind not in NEEDS or NEEDS[kind][0](emulator)]


def inject(scene: Scene) -> None:
    trial, clean, random, backend = scene.trial, scene.clean, scene.random, scene.bench.backend
    names = fitting(trial.kind, backend)
    name = None if trial.kind == "fibre_loss" else scene.pick(names)
    fault: dict[str, Any] = {"instrument": name}
    # By message, which favours the busy parts of a run, or by time, which favours the waits.
    if random.random() < 0.6:
        fault["at_exchange"] = int(random.integers(1, max(clean.exchanges[name], 1) + 1))
    else:
        fault["at_s"] = float(random.uniform(clean.settled_s if random.random() < 0.8 else 1.0, clean.end_s))
    if trial.kind == "fibre_loss":
        fault["loss_db"] = float(10 ** random.uniform(-1.3, 1.5))
    if not trial.lasting and (trial.kind == "fibre_loss" or random.random() < 0.25):
        fault["duration_s"] = float(10 ** random.uniform(-2.0, 0.7))
    trial.fault = fault
    backend.inject(trial.kind, lasting=trial.lasting, **fault)
    scene.undo.callback(lambda: setattr(trial, "struck", bool(backend.strikes)))
    scene.statuses = ("finished", "failed")
    scene.cause = ("light", "fibre", "coupling") if name is None else _sharing_a_connection(scene, name)
    scene.may_stay_live = () if name is None else scene.cause + _waiting_for(scene, scene.cause)


def _sharing_a_connection(scene: Scene, name: str) -> tuple[str, ...]:
    entries = scene.bench.config.instruments
    return tuple(other for other, entry in entries.items() if entry.address == entries[name].address)


def _waiting_for(scene: Scene, names: tuple[str, ...]) -> tuple[str, ...]:
    """An attenuator's drive is kept up while its laser may be on."""
    config = scene.bench.config
    if not set(names) & set(instruments_playing(config, "laser")):
        return ()
    return tuple(f"{use.port.instrument}/{use.port.channel}" for use in uses(config) if use.purpose == "attenuator")
