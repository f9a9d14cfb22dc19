"""Scan each ring's electrode with the others held. The output is a product, so that gives the ring's own line."""

import logging
from collections.abc import Sequence

import numpy as np

from aeflab.analysis.calibration.drive import Cascade
from aeflab.analysis.calibration.resonance import LineFit, fit_line
from aeflab.arrays import FloatArray
from aeflab.bench.roles import Span
from aeflab.benchfile.schema import ChipConfig
from aeflab.errors import ChipError
from aeflab.records.calibration import Calibration, Line
from aeflab.units import format_power
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.averaging import averaging_for_s, floor_w, output_labels

log = logging.getLogger(__name__)

_WIDEST_SCAN = 8.0  # half-widths each way; only a source with a very wide span is cut short by this
_LEAST_CONTRAST = 0.03
_WORST_MISFIT = 0.15
_WORST_SKEWED_MISFIT = 1.0
_INTERFERENCE = " On a WDM chip, light from other columns can also interfere with a ring's own, and cancel its flank."


def lines_of(calibration: Calibration) -> list[Line]:
    lines = [ring.line for ring in calibration.rings if ring.line is not None]
    assert len(lines) == len(calibration.rings)
    return lines


def has_lines(calibration: Calibration) -> bool:
    return all(ring.line is not None for ring in calibration.rings)


def line_from(fit: LineFit, pm_per_v: float, pm_per_v_sd: float, fsr_nm: float) -> Line:
    return Line(
        centre_v=fit.centre,
        centre_sd_v=fit.centre_sd,
        half_widths_per_v=fit.steepness,
        half_widths_per_v_sd=fit.steepness_sd,
        pm_per_v=pm_per_v,
        pm_per_v_sd=pm_per_v_sd,
        finesse=max(1e3 * fsr_nm * fit.steepness / (2 * abs(pm_per_v)), 1.01),
        correlation=fit.correlation,
    )


def cascade_of(calibration: Calibration, column: Sequence[int]) -> Cascade:
    lines, rings = lines_of(calibration), calibration.rings
    values = [
        (lines[k].centre_v, lines[k].half_widths_per_v, lines[k].finesse, rings[k].bias_v, rings[k].gain_v)
        for k in column
    ]
    return Cascade(calibration.top, *np.array(values).T)


def scan_lines(
    session: Session, calibration: Calibration, *, points: int = 24, free_width: bool = True, keep: str = ""
) -> list[LineFit]:
    """Fit every ring's line at the present wavelengths, with the other rings at the calibration's I = L.

    ``keep`` names a trace for the readings.
    """
    fits: dict[int, LineFit] = {}
    scans: dict[int, FloatArray] = {}
    session.bench.light.set_power_dbm(calibration.power_dbm)
    for channels in _scanned_together(session.chip):
        try:
            found = _scan_columns(session, calibration, channels, points, free_width)
        except ChipError as error:
            log.warning("Scanning again: %s", error)
            session.bench.check()
            found = _scan_columns(session, calibration, channels, points, free_width)
        for ring, (fit, scan) in found.items():
            fits[ring], scans[ring] = fit, scan
    session.bench.light.on()
    if keep:
        electrode_v, output_w = np.stack([scans[ring] for ring in sorted(scans)], axis=1)
        session.trace(keep, electrode_v=electrode_v, output_w=output_w)
    return [fits[ring] for ring in sorted(fits)]


def _scanned_together(chip: ChipConfig) -> list[range]:
    """Separate cascades can all move at once. A WDM column leaks into the next, which so stays still and dark."""
    count, rounds = len(chip.columns), 2 if chip.topology == "wdm" else 1
    return [range(first, count, rounds) for first in range(min(rounds, count))]


def _scan_columns(
    session: Session, calibration: Calibration, channels: range, points: int, free_width: bool
) -> dict[int, tuple[LineFit, FloatArray]]:
    """Each ring's fit, and its (voltages, readings). The columns go through their stages in step."""
    bench, chip = session.bench, session.chip
    ports = [output_labels(chip)[channel] for channel in channels]
    places = {
        ring: (stage, port) for port, channel in enumerate(channels) for stage, ring in enumerate(chip.column(channel))
    }
    held_v = calibration.electrodes_v(calibration.range_l or 0.0)
    bench.light.on(channels)
    bench.electrodes.set(held_v)
    held_w = bench.read_w(ports, averaging_s=0.01)
    if (least_w := float(held_w.min())) < 30 * floor_w(chip, 0.01):
        raise ChipError(
            f"no light on channel {channels[int(np.argmin(held_w))] + 1}: the output is "
            f"{format_power(max(least_w, 0.0))}. Check the fibre coupling; if that is good, the rings are off the "
            "probe, so align them again." + _other_cause(calibration)
        )
    full_scale_w = 4 * float(held_w.max())
    averaging_s = averaging_for_s(bench, 5e-5 * least_w, 0.1, full_scale_w)
    levels_v = np.tile(held_v, (1 + max(stage for stage, _ in places.values()), points, 1))
    for ring, (stage, _) in places.items():
        levels_v[stage, :, ring] = _round_trip_v(held_v[ring], scan_span_v(session), points)
    path_v = levels_v.reshape(-1, len(held_v))
    readings_w = bench.scan(path_v, ports, averaging_s=averaging_s, full_scale_w=full_scale_w)
    bench.electrodes.set(held_v)
    noise_w, readings_w = floor_w(chip, averaging_s, full_scale_w), readings_w.reshape(-1, points, len(ports))
    scans = {ring: np.array([levels_v[s, :, ring], readings_w[s, :, port]]) for ring, (s, port) in places.items()}
    return {ring: (_fit(session, calibration, ring, scan, noise_w, free_width), scan) for ring, scan in scans.items()}


def scan_span_v(session: Session) -> Span:
    """The part of the electrodes' span that a calibration uses."""
    span, chip = session.bench.electrodes.span_v, session.chip
    widest_v = _WIDEST_SCAN * 1e3 * chip.half_width_nm / chip.tuning_pm_per_v
    low_v = max(span.low, -widest_v)
    return Span(low_v, min(span.high, low_v + 2 * widest_v))


def _round_trip_v(start_v: float, span: Span, points: int) -> FloatArray:
    """Even steps up to the top, down to the bottom and back, so that a steady drift cancels."""
    width_v = span.high - span.low
    travelled_v = start_v - span.low + 2 * width_v * (np.arange(points) + 0.5) / points
    return np.clip(span.high - np.abs(travelled_v % (2 * width_v) - width_v), span.low, span.high)


def _fit(
    session: Session, calibration: Calibration, ring: int, scan: FloatArray, noise_w: float, free_width: bool
) -> LineFit:
    chip, line, (volts, output_w) = session.chip, calibration.rings[ring].line, scan
    if np.ptp(output_w) < _LEAST_CONTRAST * output_w.max() or output_w.max() <= 0:
        raise ChipError(
            f"ring {ring + 1}: its electrode ({chip.rings[ring].electrode}) does not move it: the output changed by "
            f"less than {_LEAST_CONTRAST:.0%} over {np.ptp(volts):.1f} V. The electrode is dead or not connected. "
            "Check its probe or bond wire, or run 'aeflab doctor --wiring'."
        )
    nominal = (float(volts[np.argmax(output_w)]), chip.tuning_pm_per_v / (1e3 * chip.half_width_nm))
    start = (line.centre_v, line.half_widths_per_v) if line else nominal
    finesse = line.finesse if line else chip.fsr_nm / (2 * chip.half_width_nm)
    fit = fit_line(volts, output_w, finesse, noise_w, start=start, free_width=free_width)
    if not fit.misfit < _allowed_misfit(calibration) or not 0.02 < fit.steepness / nominal[1] < 50:
        raise ChipError(
            f"ring {ring + 1}: the scan of its electrode does not look like a resonance (misfit {fit.misfit:.0%}). "
            "Check that the light is steady, run 'aeflab doctor --wiring', and look at the line with 'aeflab sweep'."
            + _other_cause(calibration)
        )
    return fit


def _allowed_misfit(calibration: Calibration) -> float:
    """Interference skews a WDM ring's line. Verify judges what that costs, and so whether later scans may be skewed."""
    sound = calibration.quality is not None and calibration.quality.limited_by != "line shape"
    return _WORST_SKEWED_MISFIT if calibration.topology == "wdm" and not sound else _WORST_MISFIT


def _other_cause(calibration: Calibration) -> str:
    return _INTERFERENCE if calibration.topology == "wdm" else ""
