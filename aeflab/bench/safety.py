"""The safe state: light off, electrodes and heaters ramped to 0 V. The TEC keeps holding."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from aeflab.bench.rack import ATTEMPTS, Rack, by_instrument
from aeflab.bench.recording import DepartedError
from aeflab.bench.roles import Attenuator, Laser, ListSource, LoggingMeter, SweptLaser
from aeflab.bench.signals import signals_deferred
from aeflab.bench.sources import Bank
from aeflab.bench.wiring import uses
from aeflab.errors import InstrumentError, UnsafeError

log = logging.getLogger(__name__)

_Step = tuple[str, Callable[[], None]]


def make_safe(rack: Rack, banks: Sequence[Bank]) -> None:
    """Make each instrument safe on its own, from any state, and confirm it by reading back.

    Every instrument gets one try before any gets a second, so a dead one delays the rest as little as it can. This
    works on a rack that is only partly connected. It raises ``UnsafeError`` at the end if any step kept failing.
    """
    with signals_deferred(), rack.clock.shielded():
        steps = list(_steps(rack, banks))
        failures: list[tuple[_Step, Exception]] = []
        for _ in range(ATTEMPTS + 1):
            failures = [(step, error) for step in steps if (error := _try(*step)) is not None]
            steps = [step for step, _ in failures]
        for name, instrument in rack.instruments.items():
            if isinstance(instrument, LoggingMeter) and rack.states[name] == "ok":
                _try(f"the log of {name}", partial(rack.call, name, instrument.stop_log, attempts=1))
    if departure := next((error for _, error in failures if isinstance(error, DepartedError)), None):
        raise departure
    if failures:
        lines = [f"  {what}: {error}" for (what, _), error in failures]
        raise UnsafeError("\n".join(["NOT SAFE. See to these by hand, then run 'aeflab safe':", *lines]))
    log.info("The bench is safe.")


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
        yield f"the {bank.group.purpose}s on {bank.name}", partial(_zero, rack, bank)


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
    def halt() -> None:
        bank.levels_v = None
        if isinstance(bank.source, ListSource):
            bank.source.stop_lists(bank.channels)

    def ramp_down() -> None:
        halt()
        bank.start_move(np.zeros(len(bank.channels)), attempts=1)
        bank.finish_move(attempts=1)
        worst_v = float(np.abs(bank.read_back_v(attempts=1)).max())
        if worst_v > bank.source.readback_tolerance_v:
            bank.levels_v = None
            raise InstrumentError(f"{bank.name}: an output still reads {worst_v:.3f} V.")

    rack.call(bank.name, ramp_down, attempts=1)
