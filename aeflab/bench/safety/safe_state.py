"""The safe state: light off, electrodes and heaters ramped to 0 V. The TEC keeps holding."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from aeflab.bench.control.sources import Bank
from aeflab.bench.loading.checks import uses
from aeflab.bench.rack import Rack, by_instrument
from aeflab.bench.recording import DepartedError
from aeflab.bench.roles import Attenuator, Laser, LoggingMeter, SweptLaser
from aeflab.bench.safety.signals import signals_deferred
from aeflab.benchfile.schema import Port
from aeflab.errors import InputError, InstrumentError, UnsafeError

log = logging.getLogger(__name__)

# Before each round of tries. An instrument that has just restarted needs a moment.
_PAUSES_S = (0.0, 0.0, 0.5, 1.5)

_NOT_SAFE = "NOT SAFE. See to these by hand, then run 'aeflab safe':"

_Step = tuple[str, Callable[[], None]]


def make_safe(rack: Rack, banks: Sequence[Bank]) -> None:
    """Make each instrument safe on its own, from any state, and confirm it by reading back.

    Every instrument gets one try before any gets a second, so a dead one delays the rest as little as it can. This
    works on a rack that is only partly connected. It raises ``UnsafeError`` at the end if any step kept failing.
    """
    with signals_deferred(), rack.clock.shielded():
        steps = list(_steps(rack, banks))
        failures: list[tuple[_Step, Exception]] = []
        for pause_s in _PAUSES_S:
            if steps:
                rack.clock.sleep(pause_s)
            failures = [(step, error) for step in steps if (error := _try(*step)) is not None]
            steps = [step for step, _ in failures]
        for name, instrument in rack.instruments.items():
            if isinstance(instrument, LoggingMeter) and rack.states[name] == "ok":
                _try(f"the log of {name}", partial(rack.call, name, instrument.stop_log, attempts=1))
    if departure := next((error for _, error in failures if isinstance(error, DepartedError)), None):
        raise departure
    if failures:
        raise unsafe_error([f"{what}: {error}" for (what, _), error in failures])
    log.info("The bench is safe.")


def unsafe_error(causes: Sequence[str]) -> UnsafeError:
    return UnsafeError("\n  ".join([_NOT_SAFE, *causes]))


def _try(what: str, action: Callable[[], None]) -> Exception | None:
    try:
        action()
    except Exception as error:  # noqa: BLE001 - a bug in one driver must not leave the others unsafe
        log.warning("Could not make %s safe: %s", what, error)
        return error
    return None


def _steps(rack: Rack, banks: Sequence[Bank]) -> Iterator[_Step]:
    lights = by_instrument(use.port for use in uses(rack.config.chip) if use.role in ("laser", "attenuator"))
    for name, instrument in rack.instruments.items():
        # A laser that the chip's wiring does not name is still on this bench.
        if isinstance(instrument, Laser | Attenuator):
            darken = partial(_darken, instrument, lights.get(name))
            yield f"the light of {name}", partial(rack.call, name, darken, attempts=1)
    for bank in banks:
        zero = partial(_zero, rack, bank)
        yield f"the {bank.group.purpose}s on {bank.name}", partial(rack.call, bank.name, zero, attempts=1)


def _darken(instrument: Laser | Attenuator, channels: list[int] | None) -> None:
    present = [channel for channel in instrument.channels if channels is None or channel in channels]
    try:
        for channel in present:
            instrument.set_output(channel, False)
    finally:
        if isinstance(instrument, SweptLaser):
            instrument.stop_sweep()
    if any(instrument.output(channel) for channel in present):
        raise InstrumentError(f"{instrument.name}: its output is still on.")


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
        bank.levels_v = None
        raise InstrumentError(f"{bank.name}: an output still reads {worst_v:.3f} V.")
