"""A bench that follows its knobs, and goes back to them after each measurement."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench, Sweep
from aeflab.bench.roles import Laser, Tec
from aeflab.benchfile.schema import TAP, ChipConfig
from aeflab.errors import AbortedError, ChipError, InputError, InstrumentError
from aeflab.records.calibration import Calibration
from aeflab_procedures.calibration.budget import require_passed
from aeflab_procedures.calibration.restore import restore
from aeflab_procedures.framework.session import Emit, Session
from aeflab_procedures.manual.point import KnobLimits, OperatingPoint
from aeflab_procedures.measurement.operating_point import check_limits

_FIRST_POWER_DBM = 0.0  # where the power knob starts if the laser is dark: 1 mW
_AVERAGING_S = 0.01


@dataclass(frozen=True)
class ReadBack:
    """What the instruments say of themselves. The first three have one entry for each channel."""

    lit: tuple[bool, ...]
    wavelengths_nm: tuple[float, ...]
    powers_dbm: tuple[float, ...]
    heaters_v: FloatArray
    electrodes_v: FloatArray
    temperature_c: float | None
    setpoint_c: float | None
    tec_on: bool
    emitting: bool
    """Whether any laser on the bench is on, even behind a closed shutter or on a port that the chip does not use."""
    powered: bool
    """Whether any source is away from 0 V."""


@dataclass(frozen=True)
class SweepRange:
    start_nm: float
    stop_nm: float
    step_nm: float


def swept_ports(chip: ChipConfig) -> list[str]:
    return [*chip.ports, *([TAP] if chip.tap else [])]


def any_laser_on(bench: Bench) -> bool:
    """Ask every port of every laser."""
    lasers = [each for each in bench.rack.instruments.values() if isinstance(each, Laser)]
    return any(
        bench.rack.call(laser.name, partial(laser.output, channel)) for laser in lasers for channel in laser.channels
    )


class ManualControl:
    """For one thread. Making one moves nothing: the knobs start where the instruments are."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.limits = bench, KnobLimits.of(bench)
        self.calibration: Calibration | None = None
        """The latest that passed. Nothing else takes its place."""
        self.restored = False
        """Whether the bench was brought to the calibration, and has not been made safe since."""
        self.lit = False
        self.displaced = False
        """Whether a measurement has left the light or the electrodes somewhere else."""
        self.point = self._found(None)

    def read_back(self) -> ReadBack:
        bench, stage = self.bench, self.bench.stage
        lit, wavelengths_nm, powers_dbm = zip(*map(bench.light.read_back, range(len(bench.chip.channels))), strict=True)
        temperature_c, setpoint_c = (stage.temperature_c(), stage.setpoint_c()) if stage.controlled else (None, None)
        tecs = [each for each in bench.rack.instruments.values() if isinstance(each, Tec) and stage.controlled]
        heaters_v, electrodes_v = bench.heaters.read_back_v(), bench.electrodes.read_back_v()
        return ReadBack(
            lit=lit,
            wavelengths_nm=wavelengths_nm,
            powers_dbm=powers_dbm,
            heaters_v=heaters_v,
            electrodes_v=electrodes_v,
            temperature_c=temperature_c,
            setpoint_c=setpoint_c,
            tec_on=any(bench.rack.call(tec.name, tec.output) for tec in tecs),
            emitting=any(lit) or any_laser_on(bench),
            powered=self._powered(heaters_v, electrodes_v),
        )

    def read_ports_w(self) -> FloatArray:
        return self.bench.read_w(averaging_s=_AVERAGING_S)

    def pass_time(self, seconds: float) -> None:
        """Let a virtual clock follow the wall, so that heaters and the stage settle as they are watched."""
        if not self.bench.clock.follows_wall:
            self.bench.wait(seconds)

    def turn(self, point: OperatingPoint, *, everything: bool = False) -> None:
        """Send what differs from the present point."""
        bench, before = self.bench, self.point

        def differs(*keys: str) -> bool:
            return everything or any(getattr(point, key) != getattr(before, key) for key in keys)

        if differs("heater_v"):
            bench.heaters.set(point.heater_v)
            bench.clock.sleep(4 * bench.chip.heater_fast_s)
        if differs("temperature_c") and bench.stage.controlled:
            bench.stage.set(point.temperature_c)
        if differs("power_dbm"):
            bench.light.set_power_dbm(point.power_dbm)
        if differs("probe_nm", "probe_gain_nm") or (differs("control") and any(point.probe_gain_nm)):
            bench.light.tune(point.wavelengths_nm(point.control))
        if differs("bias_v", "gain_v", "control"):
            bench.electrodes.set(self._electrodes_v(point))
        self.point = point

    def switch_light(self, on: bool) -> None:
        self.lit = on
        if on:
            self.return_to_knobs()
        else:
            self.bench.light.off()

    def require_light(self) -> None:
        if not self.lit:
            raise ChipError("this measurement needs light. Switch it on, or restore a calibration.")

    def switch_tec(self, on: bool) -> None:
        if on:
            self.bench.stage.set(self.point.temperature_c)
        else:
            self.restored = False
            self.bench.stage.switch_off()

    def return_to_knobs(self) -> None:
        """Put the light and the electrodes where the knobs are."""
        light, point = self.bench.light, self.point
        light.set_power_dbm(point.power_dbm)
        light.tune(point.wavelengths_nm(point.control))
        self.bench.electrodes.set(self._electrodes_v(point))
        if self.lit:
            light.on()
        else:
            light.off()
        self.displaced = False

    @contextmanager
    def measuring(self) -> Iterator[None]:
        """For a measurement that moves things. After a stop or a fault the caller makes the bench safe."""
        self.return_to_knobs()
        try:
            yield
        except (AbortedError, InstrumentError):
            raise
        except Exception:
            self.return_to_knobs()
            raise
        self.return_to_knobs()

    def sweep(self, span: SweepRange, progress: Callable[[float], None]) -> Sweep:
        """Every port, and the tap if there is one. ``progress`` may raise, to end a stepped sweep early."""
        self.bench.sweeper.check(span.start_nm, span.stop_nm, span.step_nm)
        with self.measuring():
            return self.bench.sweep(
                span.start_nm, span.stop_nm, span.step_nm, swept_ports(self.bench.chip), progress=progress
            )

    def keep(self, calibration: Calibration) -> None:
        """Make this the calibration in force, without going to it."""
        check_limits(self.bench, calibration)
        self.calibration, self.restored = calibration, False

    def go_to(self, calibration: Calibration) -> None:
        """Set the knobs to a calibration that the bench has just been brought to."""
        self.turn(OperatingPoint.of(calibration), everything=True)
        self.switch_light(True)
        self.calibration, self.restored = calibration, True

    def restore(self, calibration: Calibration | None, emit: Emit) -> None:
        """Go to this calibration, or the one in force, check it, and trim the rings if they have moved."""
        if (calibration := calibration or self.calibration) is None:
            raise InputError("there is no calibration yet. Press Calibrate, or load a calibration file.")
        require_passed(calibration)
        check_limits(self.bench, calibration)
        self.displaced = True
        self.go_to(restore(Session(self.bench, emit=emit), calibration))

    def adopt_instrument_state(self) -> None:
        """Set the knobs to where something else has left the instruments."""
        before, self.point = self.point, self._found(self.point)
        self.restored = self.restored and self.point == before

    def make_safe(self) -> None:
        self.point, self.lit, self.restored, self.displaced = self.point.at_zero(), False, False, False
        self.bench.make_safe()

    def _powered(self, heaters_v: FloatArray, electrodes_v: FloatArray) -> bool:
        """A level that was sent counts, even if it is too small to read back."""
        read_v = {bank: heaters_v[bank.rings] for bank in self.bench.heaters.banks}
        read_v |= {bank: electrodes_v[bank.rings] for bank in self.bench.electrodes.banks}
        for bank in self.bench.banks:
            was_sent = bank.levels_v is not None and bank.levels_v.any()
            found_v = read_v[bank] if bank in read_v else bank.read_back_v()
            if was_sent or np.abs(found_v).max() > bank.source.readback_tolerance_v:
                return True
        return False

    def _electrodes_v(self, point: OperatingPoint) -> FloatArray:
        return point.electrodes_v([point.control[ring.channel - 1] for ring in self.bench.chip.rings])

    def _found(self, before: OperatingPoint | None) -> OperatingPoint:
        """The instruments' state as a point, which keeps the drive of ``before`` if that still explains it."""
        bench, found, span = self.bench, self.read_back(), self.limits.power_dbm
        self.lit = any(found.lit)
        heaters_v, electrodes_v = bench.heaters.levels_v, bench.electrodes.levels_v
        # A dark laser's power says nothing of what was wanted.
        power_dbm = found.powers_dbm[0] if self.lit else before.power_dbm if before else _FIRST_POWER_DBM
        flat = (0.0,) * len(found.lit)
        point = OperatingPoint(
            chip=bench.chip.name,
            power_dbm=min(max(round(power_dbm, 3), span.low), span.high),
            temperature_c=bench.chip.temperature_c if found.setpoint_c is None else found.setpoint_c,
            # An output at 0 V can read back a little below it.
            heater_v=tuple(np.maximum(heaters_v, 0.0).tolist()),
            bias_v=tuple(electrodes_v.tolist()),
            gain_v=(0.0,) * len(heaters_v),
            probe_nm=tuple(round(wavelength_nm, 4) for wavelength_nm in found.wavelengths_nm),
            probe_gain_nm=flat,
            control=flat,
        )
        if before is None or not np.array_equal(self._electrodes_v(before), electrodes_v):
            return point
        self.displaced = True
        return before.changed(heater_v=point.heater_v, temperature_c=point.temperature_c)
