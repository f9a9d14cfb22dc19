"""Finding a ring with its heater, at a fixed wavelength. This needs no swept laser, and tells the rings apart."""

import math
from dataclasses import dataclass

import numpy as np

from aeflab.analysis.calibration.resonance import peak_position
from aeflab.arrays import FloatArray
from aeflab.errors import ChipError
from aeflab.units import format_power
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import averaging_for_s, floor_w, output_labels

LONGEST_AVERAGING_S = 10.0
CLEAR = 7.0
"""A reading counts as light when it is this many times the noise."""

# In half-widths, by whether there is a monitor. With one, the line's tails show the way to a peak between two points.
_WIDE_STEP = {True: 6.0, False: 3.0}
_FINE_STEP = 0.8
_FINE_POINTS = 5
_MOST_POINTS = 200
_MOST_ZOOMS = 8


@dataclass(frozen=True)
class _Scan:
    shifts_nm: FloatArray
    signal: FloatArray
    """Zero where the light did not stand clear of the noise."""


class RingFinder:
    """Watches the light that one ring drops, as a share of what reaches it if its stage has a monitor."""

    def __init__(self, session: Session, channel: int, ring: int) -> None:
        self._session, self._channel, self._ring = session, channel, ring
        chip, column = session.chip, session.chip.column(channel)
        labels = {port: label for label, port in chip.ports.items()}
        monitors = [chip.rings[later].monitor for later in column[column.index(ring) :]]
        self._monitored = monitors[0] is not None
        self._ports = [*(labels[port] for port in monitors if port is not None), output_labels(chip)[channel]]
        self._averaging_s = 0.0

    def find_nm(self, shifts_nm: FloatArray, *, wide: bool) -> float:
        """The settled shift that puts the ring on the probe, which may lie beyond its heater's reach.

        The other rings stay at ``shifts_nm``. Unless ``wide``, the search starts where this ring is.
        """
        chip = self._session.chip
        self._session.bench.light.on([self._channel])
        self._choose_averaging()
        down_nm, up_nm = (float(room[self._ring]) for room in self._session.heating.room_nm(shifts_nm))
        ends_nm = (shifts_nm[self._ring] - down_nm, shifts_nm[self._ring] + min(up_nm, 1.1 * chip.fsr_nm - down_nm))
        centre_nm = float(np.clip(shifts_nm[self._ring], *ends_nm))
        if wide:
            count = (
                int(np.clip(np.ptp(ends_nm) / (_WIDE_STEP[self._monitored] * chip.half_width_nm), 8, _MOST_POINTS)) + 1
            )
            scan = self._scan(shifts_nm, np.linspace(*ends_nm, count))
            self._require_response(scan)
            if (top := int(np.argmax(scan.signal))) in (0, count - 1):
                return self._peak_nm(scan)
            # A point on each side keeps the estimate between them, even if other rings on the bus skew the line.
            centre_nm = self._peak_nm(_Scan(scan.shifts_nm[top - 1 : top + 2], scan.signal[top - 1 : top + 2]))
        return self._close_in_nm(shifts_nm, centre_nm)

    def _close_in_nm(self, shifts_nm: FloatArray, centre_nm: float) -> float:
        heating, step_nm = self._session.heating, _FINE_STEP * self._session.chip.half_width_nm
        offsets_nm = step_nm * (np.arange(_FINE_POINTS) - _FINE_POINTS // 2)
        for _ in range(_MOST_ZOOMS):
            # Start the slow part towards the centre, so that commands near a limit can still bracket it.
            commands_nm = np.array([heating.command_for_nm(self._ring, centre_nm + step) for step in offsets_nm])
            scan = self._scan(shifts_nm, self._reachable_nm(shifts_nm, commands_nm))
            peak_nm = self._peak_nm(scan)
            inside = scan.shifts_nm.min() - step_nm <= peak_nm <= scan.shifts_nm.max() + step_nm
            if inside or abs(peak_nm - centre_nm) < step_nm:
                return peak_nm
            centre_nm += float(np.clip(peak_nm - centre_nm, -10 * step_nm, 10 * step_nm))
        return peak_nm

    def _reachable_nm(self, shifts_nm: FloatArray, commands_nm: FloatArray) -> FloatArray:
        """Slide the points inside the heater's range."""
        down_nm, up_nm = (float(room[self._ring]) for room in self._session.heating.room_nm(shifts_nm))
        low_nm, high_nm = shifts_nm[self._ring] - down_nm, shifts_nm[self._ring] + up_nm
        width_nm = min(float(np.ptp(commands_nm)), high_nm - low_nm)
        first_nm = float(np.clip(commands_nm[0], low_nm, high_nm - width_nm))
        return np.linspace(first_nm, first_nm + width_nm, len(commands_nm))

    def _scan(self, shifts_nm: FloatArray, commands_nm: FloatArray) -> _Scan:
        bench, heating = self._session.bench, self._session.heating
        noise_w = floor_w(bench.chip, self._averaging_s) * math.sqrt(len(self._ports))
        moved_nm, points = shifts_nm.copy(), []
        for command_nm in commands_nm:
            moved_nm[self._ring] = command_nm
            heating.shift_to(moved_nm)
            before_nm = heating.shift_now_nm(self._ring)
            readings_w = bench.read_w(self._ports, averaging_s=self._averaging_s)
            dropped_w = readings_w[self._monitored :].sum()
            signal = dropped_w / max(readings_w.sum(), dropped_w) if self._monitored and dropped_w > 0 else dropped_w
            points.append(((before_nm + heating.shift_now_nm(self._ring)) / 2, signal * (dropped_w > CLEAR * noise_w)))
        return _Scan(*np.array(points).T)

    def _choose_averaging(self) -> None:
        bench = self._session.bench
        for averaging_s in (1e-3, 0.1, LONGEST_AVERAGING_S):
            averaging_s = min(averaging_s, averaging_for_s(bench, 0.0, averaging_s))
            light_w = float(bench.read_w(self._ports, averaging_s=averaging_s).sum())
            if light_w > CLEAR * floor_w(bench.chip, averaging_s) * math.sqrt(len(self._ports)):
                break
        # With a monitor this is all that reaches the ring, of which a ring that is far off drops a thousandth.
        self._light_w = light_w
        self._averaging_s = averaging_for_s(bench, light_w / (3e3 if self._monitored else 60), LONGEST_AVERAGING_S)

    def _peak_nm(self, scan: _Scan) -> float:
        order = np.argsort(-scan.signal)[: np.count_nonzero(scan.signal)]
        if not len(order):
            raise ChipError(
                f"ring {self._ring + 1}: no light comes out of it ({format_power(max(self._light_w, 0.0))} at the "
                "ports after the stage before it). Check the fibres and the monitors, or use more light."
            )
        if len(order) < 3:
            return float(scan.shifts_nm[order[0]])
        return peak_position(scan.shifts_nm[order], scan.signal[order], self._session.chip.fsr_nm)

    def _require_response(self, scan: _Scan) -> None:
        chip, top = self._session.chip, scan.signal.max()
        # A ring that moved by many linewidths cannot be near the probe at both ends of the scan.
        far = np.ptp(scan.shifts_nm) > 30 * chip.half_width_nm
        always_near = far and self._monitored and scan.signal.min() > 0.02
        # On a shared bus that light may be another column's, and this ring's line then stands out from it.
        least_contrast = (1.5 if chip.topology == "wdm" else math.inf) if always_near else 1.1
        if top > 0 and top < least_contrast * scan.signal.min():
            raise ChipError(
                f"ring {self._ring + 1}: its heater ({chip.rings[self._ring].heater}) does not move it. The heater is "
                "dead, limited to too little power, or wired to another ring. Run 'aeflab doctor --wiring'."
            )


def brightest_common_shift(session: Session, channel: int, shifts_nm: FloatArray, averaging_s: float) -> float | None:
    """Move a cascade's rings together, and return the shift that gives the most output, if any stands clear."""
    bench, chip, heating = session.bench, session.chip, session.heating
    bench.light.on([channel])
    port, column, moved_nm = [output_labels(chip)[channel]], chip.column(channel), shifts_nm.copy()
    count = int(np.clip(heating.reach_nm / chip.half_width_nm, 8, _MOST_POINTS))
    points = []
    for command_nm in np.linspace(0.05, 0.95, count) * min(heating.reach_nm, chip.fsr_nm):
        moved_nm[column] = command_nm
        heating.shift_to(moved_nm)
        points.append((bench.read_w(port, averaging_s=averaging_s)[0], heating.shift_now_nm(column[0])))
    light_w, shift_nm = max(points)
    return shift_nm if light_w > CLEAR * floor_w(chip, averaging_s) else None
