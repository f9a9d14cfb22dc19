"""Where each ring sits on its resonance with the knobs as they are, from a short scan of its electrode."""

from dataclasses import dataclass

import numpy as np

from aeflab.analysis.resonance import fit_resonance
from aeflab.arrays import FloatArray
from aeflab.errors import ChipError
from aeflab_procedures.manual.control import ManualControl
from aeflab_procedures.measurement.averaging import floor_w, output_labels

_POINTS = 16
_AVERAGING_S = 0.01
_MIN_SNR = 1e3  # at I = L, since a ring's far flank passes a hundredth of that
_HIGHEST_GAIN = 30.0  # of the output, from one ring on its flank to that ring on its peak
_WIDEST_SCAN_HALF_WIDTHS = 12.0
_RELATIVE_NOISE = 1e-3
_WORST_MISFIT = 0.05  # rms, over the highest reading; a scan of stray light or of a dead electrode does worse


@dataclass(frozen=True)
class Place:
    """A ring is ``a + b * I`` half-widths from the probe."""

    a: float
    b: float
    finesse: float


def measure_places(manual: ManualControl) -> list[Place]:
    """The output is the product of the rings, so a scan of one electrode, with the others held, traces that ring."""
    manual.require_light()
    chip, point = manual.bench.chip, manual.point
    lines = [ring.line for ring in manual.calibration.rings] if manual.calibration else [None] * len(chip.rings)
    finesses = [line.finesse if line else chip.fsr_nm / (2 * chip.half_width_nm) for line in lines]
    with manual.measuring():
        manual.bench.light.tune(point.wavelengths_nm(point.range_l))
        volts, output_w = _scan_electrodes(manual)
    noise_w = np.hypot(floor_w(manual.bench, _AVERAGING_S, float(output_w.max())), _RELATIVE_NOISE * output_w)
    fit = fit_resonance(volts, output_w, free=("centre", "width", "height"), noise=noise_w, finesse=finesses)
    misfits = np.sqrt(np.mean((fit.fitted - output_w) ** 2, axis=1)) / output_w.max(axis=1)
    places = []
    for ring, line in enumerate(lines):
        if not misfits[ring] < _WORST_MISFIT:
            raise ChipError(f"the scan of ring {ring + 1}'s electrode does not look like a resonance. Calibrate first.")
        # Where a laser carries the control, it acts as this much voltage would.
        laser_v = -1e3 * point.probe_gain_nm[0] / (line.pm_per_v if line else chip.tuning_pm_per_v)
        gain_v = point.gain_v[ring] + laser_v
        away_v = point.bias_v[ring] - laser_v * point.range_l - fit.centre[ring]
        half_widths_per_v = np.copysign(2 / fit.width[ring], gain_v)
        places.append(Place(float(half_widths_per_v * away_v), float(half_widths_per_v * gain_v), finesses[ring]))
    return places


def _scan_electrodes(manual: ManualControl) -> tuple[FloatArray, FloatArray]:
    """The (rings, points) voltages and readings. Separate cascades go through their stages together."""
    bench, chip, point = manual.bench, manual.bench.chip, manual.point
    held_v, ports = point.electrodes_v(point.range_l), output_labels(chip)[: len(chip.columns)]
    bench.electrodes.set(held_v)
    held_w = bench.read_w(ports, averaging_s=_AVERAGING_S)
    if held_w.min() < _MIN_SNR * floor_w(bench, _AVERAGING_S):
        raise ChipError("too little light reaches the output to place the rings. Calibrate first.")
    span, reach_v = bench.electrodes.span_v, _WIDEST_SCAN_HALF_WIDTHS * 1e3 * chip.half_width_nm / chip.tuning_pm_per_v
    scan_v = np.linspace(max(span.low, -reach_v / 2), min(span.high, reach_v / 2), _POINTS)
    output_w = np.empty((len(held_v), _POINTS))
    # A cascade on a shared bus leaks into the next, which therefore stays still.
    rounds = min(2 if chip.topology.shares_bus else 1, len(ports))
    for first in range(rounds):
        stages = np.array(chip.columns[first::rounds]).T
        levels_v = np.tile(held_v, (len(stages), _POINTS, 1))
        for stage, rings in enumerate(stages):
            levels_v[stage][:, rings] = scan_v[:, np.newaxis]
        readings_w = bench.scan(
            levels_v.reshape(-1, len(held_v)),
            ports[first::rounds],
            averaging_s=_AVERAGING_S,
            full_scale_w=_HIGHEST_GAIN * float(held_w.max()),
        )
        output_w[stages] = readings_w.reshape(len(stages), _POINTS, -1).transpose(0, 2, 1)
    return np.tile(scan_v, (len(held_v), 1)), output_w
