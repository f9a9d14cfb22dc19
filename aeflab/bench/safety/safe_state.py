"""The safe state: light off, and every wired voltage ramped to 0 V. The TEC keeps holding."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from threading import Thread

import numpy as np

from aeflab.bench.control.sources import Bank
from aeflab.bench.rack import Rack, by_instrument
from aeflab.bench.recording import DepartedError
from aeflab.bench.role_table import Role, roles_of, uses
from aeflab.bench.roles import Instrument
from aeflab.bench.stopping.signals import signals_deferred
from aeflab.benchfile.schema import Port
from aeflab.errors import InputError, InstrumentError, UnsafeError

log = logging.getLogger(__name__)

# Before each round of tries. An instrument that has just restarted needs a moment.
_PAUSES_S = (0.0, 0.0, 0.5, 1.5)

_NOT_SAFE = "NOT SAFE. See to these by hand, then run 'aeflab safe':"


@dataclass(frozen=True, eq=False)
class _Step:
    what: str
    instrument: str
    action: Callable[[], None]
    is_laser: bool = False
    needs_dark: bool = False
    """An attenuator that a voltage drives may be at its brightest at 0 V, so it waits for the lasers."""


def make_safe(
    rack: Rack, banks: Sequence[Bank], *, together: bool = False, try_again: Callable[[], bool] = lambda: True
) -> None:
    """Make each instrument safe on its own, from any state, and confirm it by reading back.

    Every instrument gets one try before any gets a second, so a dead one delays the rest as little as it can. With
    ``together``, each has a thread of its own, and a dead one delays none. This works on a rack that is only partly
    connected. It raises ``UnsafeError`` at the end if any step kept failing.
    """
    with signals_deferred(), rack.clock.shielded():
        steps = list(_steps(rack, banks))
        for pause_s in _PAUSES_S:
            if steps:
                rack.clock.sleep(pause_s)
            failures = _try_each(rack, steps, together=together)
            if not (steps := list(failures)) or not try_again():
                break
        _end_measurements(rack)
    if departure := next((error for error in failures.values() if isinstance(error, DepartedError)), None):
        raise departure
    if failures:
        raise unsafe_error([f"{step.what}: {error}" for step, error in failures.items()])
    log.info("The bench is safe.")


def unsafe_error(causes: Sequence[str]) -> UnsafeError:
    return UnsafeError("\n  ".join([_NOT_SAFE, *causes]))


def _steps(rack: Rack, banks: Sequence[Bank]) -> Iterator[_Step]:
    wiring = list(uses(rack.config))
    for name, instrument in rack.instruments.items():
        for role in roles_of(type(instrument)):
            if role.darken is not None:
                wired = by_instrument(use.port for use in wiring if use.role == role.name).get(name)
                darken = partial(_darken, role, instrument, wired)
                yield _Step(f"the light of {name}", name, darken, is_laser=role.name == "laser")
    for bank in sorted(banks, key=_drives_attenuators):
        what = f"the {bank.group.purpose}s on {bank.name}"
        yield _Step(what, bank.name, partial(_zero, rack, bank), needs_dark=_drives_attenuators(bank))


def _drives_attenuators(bank: Bank) -> bool:
    return "attenuator" in bank.group.purpose


def _try_each(rack: Rack, steps: Sequence[_Step], *, together: bool) -> dict[_Step, Exception]:
    """The error of each step that fails."""
    tries: dict[_Step, Future[None]] = {}
    for step in steps:
        lasers = (attempt for other, attempt in tries.items() if other.is_laser)
        attempt = Future[None]()
        if step.needs_dark and any(laser.exception() for laser in lasers):
            attempt.set_exception(InstrumentError("left as it is, since a laser may still be on."))
        elif together:
            Thread(target=_try, args=(rack, step, attempt), daemon=True).start()
        else:
            _try(rack, step, attempt)
        tries[step] = attempt
    return {step: error for step, attempt in tries.items() if isinstance(error := attempt.exception(), Exception)}


def _try(rack: Rack, step: _Step, attempt: Future[None]) -> None:
    try:
        with rack.clock.shielded():
            rack.call(step.instrument, step.action, attempts=1)
    except Exception as error:  # noqa: BLE001 - a bug in one driver must not leave the others unsafe
        log.warning("Could not make %s safe: %s", step.what, error)
        attempt.set_exception(error)
    else:
        attempt.set_result(None)


def _end_measurements(rack: Rack) -> None:
    for name, instrument in rack.instruments.items():
        for role in roles_of(type(instrument)):
            if role.tidy is not None and rack.states[name] == "ok":
                _try(rack, _Step(f"the log of {name}", name, partial(role.tidy, instrument)), Future())


def _darken(role: Role, instrument: Instrument, wired: list[int] | None) -> None:
    """A laser that the chip's wiring does not name is still on this bench, so all of its channels go dark."""
    assert role.darken is not None
    role.darken(instrument, [channel for channel in role.channels(instrument) if wired is None or channel in wired])


def _zero(rack: Rack, bank: Bank) -> None:
    """A channel that the bench file names in error must not keep the others live."""
    present = tuple(Port(bank.name, channel) for channel in bank.channels if channel in bank.source.channels)
    if len(present) == len(bank.channels):
        _ramp_down(bank)
        return
    if present:
        _ramp_down(Bank(rack, bank.name, replace(bank.group, ports=present)))
    missing = sorted(set(bank.channels) - set(bank.source.channels))
    raise InputError(f"{bank.name} has no channel {missing[0]}. Correct the bench file.")


def _ramp_down(bank: Bank) -> None:
    # With its levels unknown, a bank asks for them and stops any list before it moves.
    bank.levels_v = None
    bank.start_move(np.zeros(len(bank.channels)), attempts=1)
    bank.finish_move(attempts=1)
    worst_v = float(np.abs(bank.read_back_v(attempts=1)).max())
    if not worst_v <= bank.source.readback_tolerance_v:
        bank.levels_v, advice = None, bank.source.readback_advice
        raise InstrumentError(f"{bank.name}: an output still reads {worst_v:.3f} V. {advice}".rstrip())
