"""Each ring's linewidth and tuning curve, from hysteresis sweeps: its electrode taken down and up again.

The output is a product of the rings' transmissions, so while one electrode is swept, all else is a constant factor.
Sweeps at several wavelengths give the ring's width, and its resonance at each point of the sweep, with the laser as the
only scale. After that, one sweep at one wavelength says where the ring is, whatever its electrode's bend or hysteresis.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from aeflab.analysis.characterization.estimates import mean_known
from aeflab.analysis.characterization.results import Setup
from aeflab.analysis.resonance import ResonanceFit, fit_resonance
from aeflab.analysis.resonance.model import profile
from aeflab.arrays import FloatArray, IntArray
from aeflab.least_squares import by_differences, solve
from aeflab.model.cascade import lorentzian_detuning
from aeflab.records.runs import Trace

# An electrode counts as dead if it changes the output by less than this share plus this many times the noise.
_LEAST_CONTRAST, _NOISE_SPAN = 0.01, 8.0  # The range of 26 noisy readings is about 4 standard deviations.
_SHORT_SWEEP = 2.0  # Half-widths. A shorter sweep cannot hold both flanks.
_FLANK_HALF_WIDTHS = (1.2, 10.0)  # Where a short sweep may lie if it is beyond the steepest point, at 1.
_RELATIVE_NOISE = 3e-4  # Only its ratio to the floor matters: it weights the readings.


@dataclass(frozen=True)
class HysteresisSweeps:
    """Readings as (rounds, scans, rings, points). The last point of a sweep is back at the ring's resting level."""

    power_w: FloatArray
    noise_w: FloatArray
    laser_nm: FloatArray

    @classmethod
    def of(cls, trace: Trace) -> "HysteresisSweeps":
        return cls(trace["readings_w"], trace["noise_w"][..., None], trace["laser_nm"][..., None])

    def scaled(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each sweep's highest reading, the readings as shares of it, and their expected noise."""
        top_w = self.power_w.max(axis=-1, keepdims=True)
        shares = self.power_w / top_w
        return top_w, shares, np.hypot(self.noise_w / top_w, _RELATIVE_NOISE * shares)


@dataclass(frozen=True)
class TuningCurve:
    """Each ring in each round, as (rounds, 1, rings, 1), and its shift from ``centre_nm`` at each point of a sweep."""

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
        return profile(lorentzian_detuning(detuning, self.finesse), "leaky", (self.leak,))

    def axis_nm(self, laser_nm: FloatArray) -> FloatArray:
        """For each point of a sweep, where the ring must lie at 0 V for that point to be on resonance."""
        return laser_nm / (1 + self.shifts_nm / self.centre_nm)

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
    """From sweeps at several wavelengths, with the fitted readings. A ring that does not move is NaN."""
    top_w, shares, noise = sweeps.scaled()
    rounds, scans, rings, points = shares.shape
    centre_nm, nm_per_v, unit_nm = _linear_tuning(sweeps, levels_v, setup)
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

    def residuals(p: FloatArray) -> FloatArray:
        return ((model(p) - shares) / noise).swapaxes(1, 2).reshape(rounds, rings, scans * points)

    solution = solve(by_differences(residuals), start, max_steps=60)
    found = np.where(np.isfinite(solution.cost)[..., None], solution.parameters, np.nan)
    return tuning_of(found), model(found) * top_w


def locate_nm(
    sweeps: HysteresisSweeps, tuning: TuningCurve, *, free_width: bool = False, self_heating: bool = False
) -> FloatArray:
    """(rounds, scans, rings) places of each ring's peak, at 0 V.

    With ``self_heating`` the ring may also move with the light that it holds, which makes its peak lean.
    """
    _, shares, noise = sweeps.scaled()
    axis_nm = tuning.axis_nm(sweeps.laser_nm)[..., :-1]
    half_width_nm = (sweeps.laser_nm / (2 * tuning.q_loaded))[..., 0]
    free = ("centre", "height", *["width"] * (free_width or self_heating), *["lean"] * self_heating)

    def fit(**start: Any) -> ResonanceFit:
        held: dict[str, Any] = {
            "width": 2 * half_width_nm,
            "finesse": tuning.finesse[..., 0],
            "leak": tuning.leak[..., 0],
        }
        return fit_resonance(axis_nm, shares[..., :-1], free=free, noise=noise[..., :-1], form="leaky", **held, **start)

    def peak_nm(found: ResonanceFit) -> FloatArray:
        return found.centre + found.values["lean"] * found.height

    inner = fit()
    if not (np.ptp(axis_nm, axis=-1) < _SHORT_SWEEP * half_width_nm).any():
        return peak_nm(inner)
    # A short sweep sees little but the flank's slope, which is the same at u and at 1 / u half-widths.
    middle_nm = axis_nm.mean(axis=-1)
    detuning = (inner.centre - middle_nm) / half_width_nm
    mirrored = np.copysign(np.clip(1 / np.abs(detuning), *_FLANK_HALF_WIDTHS), detuning)
    outer = fit(centre=middle_nm + mirrored * half_width_nm)
    return np.where(outer.chi_squared < inner.chi_squared / 2, peak_nm(outer), peak_nm(inner))


def fit_dips(sweeps: HysteresisSweeps, tuning: TuningCurve) -> tuple[FloatArray, FloatArray, FloatArray]:
    """From sweeps seen at each ring's through port: the power that reaches it, the share of that which passes on
    resonance, and its drop at rest. Each is (rounds, 1, rings, 1)."""
    top_w, shares, noise = sweeps.scaled()
    fit = fit_resonance(
        tuning.axis_nm(sweeps.laser_nm),
        shares,
        free=("centre", "height", "background"),
        noise=noise,
        finesse=tuning.finesse[..., 0],
        centre=tuning.centre_nm[..., 0],
        width=(sweeps.laser_nm / tuning.q_loaded)[..., 0],
    )
    background, height = fit.background[..., None], fit.height[..., None]
    return top_w * background, 1 + height / background, (fit.fitted[..., -1:] - background) / height


def mean_offset_nm(sweeps: HysteresisSweeps, tuning: TuningCurve) -> float:
    """How far the rings of the last scan lie to the red of the laser, on average."""
    last = HysteresisSweeps(sweeps.power_w[-1:, -1:], sweeps.noise_w[-1:, -1:], sweeps.laser_nm[-1:, -1:])
    return float(mean_known((locate_nm(last, tuning.mean()) - last.laser_nm[..., 0]).ravel()))


def _best_scale(line: FloatArray, shares: FloatArray, noise: FloatArray) -> FloatArray:
    weights = line / noise**2
    return np.asarray((weights * shares).sum(axis=-1, keepdims=True) / (weights * line).sum(axis=-1, keepdims=True))


def _linear_tuning(sweeps: HysteresisSweeps, levels_v: FloatArray, setup: Setup) -> FloatArray:
    """The resonance at 0 V, the nm a volt and the half-width, each as (rings, 1), for electrodes that are linear."""
    top_w, shares, noise = (part[0] for part in sweeps.scaled())
    laser_nm = sweeps.laser_nm[0, :, :, 0]
    moves = np.ptp(shares, axis=-1) >= _LEAST_CONTRAST + _NOISE_SPAN * (sweeps.noise_w[0] / top_w)[..., 0]
    fit = fit_resonance(
        levels_v,
        shares,
        free=("centre", "width", "height"),
        noise=noise,
        finesse=setup.q_loaded * setup.fsr_nm / laser_nm,
        width=1e3 * laser_nm / (setup.q_loaded * abs(setup.tuning_pm_per_v)),
    )
    found = np.full((3, setup.rings, 1), np.nan)
    for ring in np.flatnonzero(moves.any(axis=0) & np.isfinite(fit.centre).all(axis=0)):
        v_per_nm, centre_v = np.polyfit(laser_nm[:, ring] - laser_nm[0, ring], fit.centre[:, ring], 1)
        half_width_nm = abs(np.median(fit.width[:, ring]) / (2 * v_per_nm))
        found[:, ring, 0] = laser_nm[0, ring] - centre_v / v_per_nm, 1 / v_per_nm, half_width_nm
    return found
