"""Each ring's line and place, from loops of its electrode.

The output is a product of the rings' lines, so while one electrode goes round a loop, all else is a constant factor.
HysteresisSweeps at several wavelengths give the ring's width, and its resonance at each point of the loop, with the laser as the
only scale. After that, one loop at one wavelength says where the ring is, whatever its electrode's bend or hysteresis.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from aeflab.analysis.calibration.resonance import fit_line
from aeflab.analysis.characterization.estimates import mean_known
from aeflab.analysis.characterization.results import Setup
from aeflab.analysis.characterization.solver import solve_all
from aeflab.arrays import FloatArray, IntArray
from aeflab.model.cascade import log_line
from aeflab.records.runs import Trace

_LEAST_CONTRAST = 0.01
_SHORT_LOOP = 2.0  # half-widths
_RELATIVE_NOISE = 3e-4  # Only its ratio to the floor matters: it weights the readings.


@dataclass(frozen=True)
class HysteresisSweeps:
    """Readings as (rounds, scans, rings, points). The last point of a loop is back at the ring's resting level."""

    power_w: FloatArray
    noise_w: FloatArray
    laser_nm: FloatArray

    @classmethod
    def of(cls, trace: Trace) -> "HysteresisSweeps":
        return cls(trace["readings_w"], trace["noise_w"][..., None], trace["laser_nm"][..., None])

    def scaled(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each loop's highest reading, the readings as shares of it, and their expected noise."""
        top_w = self.power_w.max(axis=-1, keepdims=True)
        shares = self.power_w / top_w
        return top_w, shares, np.hypot(self.noise_w / top_w, _RELATIVE_NOISE * shares)


@dataclass(frozen=True)
class TuningCurve:
    """Each ring in each round, as (rounds, 1, rings, 1), and its shift from ``centre_nm`` at each point of the loop."""

    centre_nm: FloatArray
    shifts_nm: FloatArray
    q_loaded: FloatArray
    finesse: FloatArray
    leak: FloatArray
    """What the other rings on a WDM stage's bus drop, as a share of this one's peak."""

    @property
    def half_width_nm(self) -> FloatArray:
        return self.centre_nm / (2 * self.q_loaded)

    def detuning(self, laser_nm: FloatArray, centre_nm: FloatArray) -> FloatArray:
        """In half-widths, which are even in frequency."""
        return np.asarray(2 * self.q_loaded * (1 - centre_nm * (1 + self.shifts_nm / self.centre_nm) / laser_nm))

    def line_shape(self, detuning: FloatArray) -> FloatArray:
        own = np.exp(log_line(detuning, self.finesse))
        return np.asarray(own + self.leak * (1 - own) ** 2)

    def rounds(self, chosen: IntArray) -> "TuningCurve":
        return TuningCurve(*(getattr(self, item.name)[chosen] for item in fields(self)))

    def paired(self, count: int) -> "TuningCurve":
        """One round for each round of another measurement, so that its scatter includes the tuning curve's."""
        return self.rounds(np.arange(count) % len(self.centre_nm))

    def mean(self) -> "TuningCurve":
        return TuningCurve(*(getattr(self, item.name).mean(axis=0, keepdims=True) for item in fields(self)))

    def from_origin(self, origin_nm: FloatArray) -> "TuningCurve":
        return replace(self, centre_nm=self.centre_nm + origin_nm, shifts_nm=self.shifts_nm - origin_nm)


def fit_tuning_curve(sweeps: HysteresisSweeps, levels_v: FloatArray, setup: Setup) -> tuple[TuningCurve, FloatArray]:
    """The tuning curve from loops at several wavelengths, and the fitted readings. A ring that does not move is NaN."""
    top_w, shares, noise = sweeps.scaled()
    rounds, scans, rings, points = shares.shape
    first = np.array([_first_guess(sweeps, ring, levels_v, setup) for ring in range(rings)]).T[..., None]
    centre_nm, nm_per_v, unit_nm = first
    order = setup.ring_nominal_nm[:, None] / setup.fsr_nm

    def tuning_of(p: FloatArray) -> TuningCurve:
        p = p[:, None]
        q_loaded = centre_nm / (2 * unit_nm) * np.exp(p[..., points : points + 1])
        leak = p[..., -1:] if setup.topology.shares_bus else np.zeros_like(q_loaded)
        return TuningCurve(centre_nm + 0 * q_loaded, unit_nm * p[..., :points], q_loaded, q_loaded / order, leak)

    def model(p: FloatArray) -> FloatArray:
        tuning = tuning_of(p)
        line = tuning.line_shape(tuning.detuning(sweeps.laser_nm, tuning.centre_nm))
        return np.asarray(line * _best_scale(line, shares, noise))

    start = np.zeros((rounds, rings, points + 1 + (setup.topology.shares_bus)))
    start[..., :points] = nm_per_v * levels_v / unit_nm
    found = solve_all(
        lambda p: ((model(p) - shares) / noise).swapaxes(1, 2).reshape(rounds, rings, scans * points), start
    )
    return tuning_of(found), model(found) * top_w


def locate_nm(
    sweeps: HysteresisSweeps, tuning: TuningCurve, *, free_width: bool = False, self_heating: bool = False
) -> FloatArray:
    """(rounds, scans, rings) places of each ring's peak, at 0 V.

    With ``self_heating`` the ring may also move with the light that it holds, which leans its line over.
    """
    _, shares, noise = sweeps.scaled()
    shares, noise = shares[..., :-1], noise[..., :-1]
    tuning = replace(tuning, shifts_nm=tuning.shifts_nm[..., :-1])
    unit_nm = tuning.half_width_nm

    def residuals(p: FloatArray) -> FloatArray:
        held = shares / np.exp(p[..., 1:2])
        lean = p[..., 3:4] * (held - 1) if self_heating else 0.0
        detuning = tuning.detuning(sweeps.laser_nm, sweeps.laser_nm + unit_nm * (p[..., :1] + lean))
        width = np.exp(p[..., 2:3]) if free_width or self_heating else 1.0
        return np.asarray((np.exp(p[..., 1:2]) * tuning.line_shape(detuning / width) - shares) / noise)

    start = np.zeros((*shares.shape[:-1], 4 if self_heating else 2 + free_width))
    steps = np.broadcast_to(tuning.shifts_nm / unit_nm, shares.shape)
    start[..., 0] = -np.take_along_axis(steps, shares.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    found = solve_all(residuals, start)
    if (np.ptp(steps, axis=-1) < _SHORT_LOOP).any():
        # A short loop sees little but the flank's slope, which is the same at u and at 1 / u half-widths.
        middle = steps.mean(axis=-1)
        inner = found[..., 0] + middle
        start[..., 0] = np.copysign(np.clip(1 / np.abs(inner), 1.2, 10.0), inner) - middle
        start[..., 1] = np.log1p((start[..., 0] + middle) ** 2)
        outer = solve_all(residuals, start)
        costs = [(residuals(p) ** 2).sum(axis=-1, keepdims=True) for p in (found, outer)]
        found = np.where(costs[1] < costs[0] / 2, outer, found)
    return np.asarray(sweeps.laser_nm + unit_nm * found[..., :1])[..., 0]


def fit_dips(sweeps: HysteresisSweeps, tuning: TuningCurve) -> tuple[FloatArray, FloatArray, FloatArray]:
    """From loops seen at each ring's through port: the power that reaches it, the share of that which passes on
    resonance, and its drop line at rest. Each is (rounds, 1, rings, 1)."""
    top_w, shares, noise = sweeps.scaled()

    def line(p: FloatArray) -> FloatArray:
        detuning = tuning.detuning(sweeps.laser_nm, tuning.centre_nm + tuning.half_width_nm * p[..., :1])
        return np.asarray(np.exp(log_line(detuning, tuning.finesse)))

    start = np.zeros((*shares.shape[:-1], 3))
    start[..., 2] = shares.min(axis=-1)
    found = solve_all(lambda p: (np.exp(p[..., 1:2]) * (1 - (1 - p[..., 2:]) * line(p)) - shares) / noise, start)
    return top_w * np.exp(found[..., 1:2]), found[..., 2:], line(found)[..., -1:]


def mean_offset_nm(sweeps: HysteresisSweeps, tuning: TuningCurve) -> float:
    """How far the rings of the last scan lie to the red of the laser, on average."""
    last = HysteresisSweeps(sweeps.power_w[-1:, -1:], sweeps.noise_w[-1:, -1:], sweeps.laser_nm[-1:, -1:])
    return float(mean_known((locate_nm(last, tuning.mean()) - last.laser_nm[..., 0]).ravel()))


def _best_scale(line: FloatArray, shares: FloatArray, noise: FloatArray) -> FloatArray:
    weights = line / noise**2
    return np.asarray((weights * shares).sum(axis=-1, keepdims=True) / (weights * line).sum(axis=-1, keepdims=True))


def _first_guess(sweeps: HysteresisSweeps, ring: int, levels_v: FloatArray, setup: Setup) -> tuple[float, float, float]:
    """The resonance at 0 V, the nm a volt and the half-width, for an electrode that is linear."""
    power_w, noise_w, laser_nm = (part[0, :, ring] for part in (sweeps.power_w, sweeps.noise_w, sweeps.laser_nm))
    if (np.ptp(power_w, axis=-1) < _LEAST_CONTRAST * power_w.max(axis=-1) + 8 * noise_w[:, 0]).all():
        return np.nan, np.nan, np.nan
    steepness = 2e-3 * setup.q_loaded * setup.tuning_pm_per_v / laser_nm[0, 0]
    finesse = setup.q_loaded * setup.fsr_nm / laser_nm[0, 0]
    fits = [
        fit_line(levels_v, y, finesse, noise[0], start=(levels_v[y.argmax()], steepness), free_width=True)
        for y, noise in zip(power_w, noise_w, strict=True)
    ]
    v_per_nm, centre_v = np.polyfit(laser_nm[:, 0] - laser_nm[0, 0], [fit.centre for fit in fits], 1)
    half_width_nm = 1 / abs(v_per_nm * np.median([fit.steepness for fit in fits]))
    return laser_nm[0, 0] - centre_v / v_per_nm, 1 / v_per_nm, half_width_nm
