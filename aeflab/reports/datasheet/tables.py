"""A characterisation as tables: rounded for a page or a terminal, and in full for CSV."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aeflab.analysis.characterization import Characterization, Estimate
from aeflab.analysis.characterization.achievable_error import AchievableError
from aeflab.analysis.characterization.estimates import mean_known
from aeflab.model.ring import RING_PRESETS
from aeflab.reports.fits.tables import Table, plus_minus
from aeflab.units import format_power

Rows = list[dict[str, Any]]

# For each value: its label, and the factor into the label's unit.
LABELS: dict[str, tuple[str, float]] = {
    "resonance_nm": ("Resonance when cold (nm)", 1),
    "q_loaded": ("Q_L", 1),
    "linewidth_pm": ("Linewidth (pm)", 1),
    "fsr_nm": ("FSR (nm)", 1),
    "split_half_widths": ("Splitting (half-widths)", 1),
    "fano_field": ("Fano field (%)", 100),
    "faded_in_10_ms": ("Faded in 10 ms (%)", 100),
    "faded_in_100_ms": ("In 0.1 s (%)", 100),
    "faded_in_10_s": ("In 10 s (%)", 100),
    "faded_in_100_s": ("In 100 s (%)", 100),
    "heater_ohm": ("Heater and leads, cold (ohm)", 1),
    "heater_ohm_rise": ("Rise at full power (%)", 100),
    "d_max": ("D_max", 1),
    "q_intrinsic": ("Q_i", 1),
    "q_external": ("Q_ext", 1),
    "extinction_db": ("Extinction (dB)", 1),
    "stage_loss_db": ("Loss after it (dB)", 1),
    "tuning_pm_per_v": ("Tuning (pm/V)", 1),
    "b_v": ("b_V (1/V)", 1),
    "curvature_per_v": ("Curvature (%/V)", 100),
    "hysteresis_pm": ("Hysteresis (pm)", 1),
    "heater_nm_per_w": ("Heater (nm/W)", 1),
    "heater_pm_per_square_v": ("Heater (pm/V^2)", 1),
    "heater_pm_per_square_ma": ("Heater (pm/mA^2)", 1),
    "thermal_pm_per_k": ("Temperature (pm/K)", 1),
    "power_pm_per_mw": ("Light (pm/mW)", 1),
    "drift_pm": ("Drift under bias (pm)", 1),
    "drift_pm_per_h": ("Drift (pm/h)", 1),
    "heater_crosstalk": ("Heater crosstalk to a neighbour (%)", 100),
    "heater_far_crosstalk": ("Heater crosstalk to the other rings (%)", 100),
    "heater_lead_ohm": ("A heater's leads: its excess over heater_ohm (ohm)", 1),
    "heater_ground_ohm": ("The heaters' common ground (ohm)", 1),
    "heater_slow_fraction": ("Slow share of a heater's step (%)", 100),
    "heater_slow_s": ("Its time constant (s)", 1),
    "hysteresis_width_v": ("Width of the electrodes' backlash (V)", 1),
    "hold_s": ("Time under bias (s)", 1),
    "relaxation_fraction": ("Share of the bias that fades (%)", 100),
    "relaxation_s": ("Its time constant (min)", 1 / 60),
    "walk_pm_per_root_hour": ("Each ring's random walk (pm per root hour)", 1),
    "wander_pm": ("Wander of the rings against the laser (pm rms)", 1),
    "jitter_pm": ("Of that, within 3 s (pm rms)", 1),
    "light_wander_db": ("Wander of the light (dB rms)", 1),
    "insertion_loss_db": ("Insertion loss (dB)", 1),
    "loss_from_input_db": ("Loss from the input (dB)", 1),
    "coupling_loss_db": ("Of that, outside the cascade (dB)", 1),
    "stray_light": ("Stray light (ppm of the input)", 1e6),
    "stray_light_db": ("Stray light (dB)", 1),
    "dark_w": ("Dark level (pW)", 1e12),
    "noise_w": ("Noise in 0.1 s (pW)", 1e12),
}
RING_GROUPS = {
    "lines": ("resonance_nm", "q_loaded", "linewidth_pm", "fsr_nm", "split_half_widths", "fano_field"),
    "coupling": ("d_max", "q_intrinsic", "q_external", "extinction_db", "stage_loss_db"),
    "electrodes": ("tuning_pm_per_v", "b_v", "curvature_per_v", "hysteresis_pm"),
    "relaxation": ("faded_in_10_ms", "faded_in_100_ms", "faded_in_10_s", "faded_in_100_s"),
    "currents": ("heater_ohm", "heater_ohm_rise"),
    "responses": ("heater_nm_per_w", "thermal_pm_per_k", "power_pm_per_mw", "drift_pm"),
}
_IN_THE_PAPER = ("q_loaded", "q_intrinsic", "q_external", "d_max", "fsr_nm", "tuning_pm_per_v", "b_v")


def cell(key: str, estimate: Estimate) -> str:
    shown = estimate.times(LABELS[key][1])
    value, ci95 = float(shown.value), float(shown.ci95)
    if not math.isfinite(value):
        return "-"
    # With no interval, as after a single round, a wavelength still needs its decimals.
    return f"{value:.3f}" if key.endswith("_nm") and math.isnan(ci95) else plus_minus(value, ci95)


def _table(first: str, names: Sequence[object], estimates: Mapping[str, Estimate], keys: Sequence[str]) -> Table:
    keys = [key for key in keys if key in estimates]
    rows = [[str(name), *(cell(key, estimates[key][k]) for key in keys)] for k, name in enumerate(names)]
    return [first, *(LABELS[key][0] for key in keys)], rows if keys else []


def ring_table(found: Characterization, group: str) -> Table:
    return _table("Ring", range(1, found.setup.rings + 1), found.rings, RING_GROUPS[group])


def loss_table(found: Characterization) -> Table:
    return _table("Channel", [channel + 1 for channel in found.setup.channels], found.cascades, list(LABELS))


def meter_table(found: Characterization) -> Table:
    return _table("Port", found.port_labels, found.ports, list(LABELS))


def chip_table(found: Characterization) -> Table:
    rows = [[label, cell(key, found.chip[key])] for key, (label, _) in LABELS.items() if key in found.chip]
    return ["Whole chip", "Value"], rows


def crosstalk_table(crosstalk: Estimate) -> Table:
    numbers = range(1, len(crosstalk.value) + 1)
    cells = [["-" if math.isnan(x) else f"{round(100 * x, 2) + 0.0:.2f}" for x in row] for row in crosstalk.value]
    header = ["Ring", *map(str, numbers)]
    return header, [[str(number), *row] for number, row in zip(numbers, cells, strict=True)]


def paper_table(found: Characterization) -> Table:
    rows = []
    for key in _IN_THE_PAPER:
        if key in found.rings and np.isfinite(values := np.abs(found.rings[key].value)).any():
            spread = f"{_figure(np.nanmin(values))} to {_figure(np.nanmax(values))}"
            papers = (_figure(getattr(RING_PRESETS[preset], key)) for preset in ("fdtd", "high-q"))
            rows.append([LABELS[key][0], _figure(float(mean_known(values))), spread, *papers])
    return ["", "This chip, mean", "Its rings", "Paper, FDTD ring", "Paper, high-Q ring"], rows


def achievable_table(achievable: Sequence[AchievableError]) -> Table:
    rows = []
    for found in achievable:
        figures = ["out of reach", "-", "-", "-"]
        if found.design is not None and found.weakest_w is not None:
            error, loss = f"{100 * found.design.max_rel_error:.3g}%", f"{found.design.flank_loss_db:.1f}"
            figures = [error, loss, format_power(found.weakest_w), f"the {found.limited_by}"]
        rows.append([found.family + " (the paper's)" * (found.family == "identical"), *figures])
    return ["Design", "Max relative error", "Flank loss (dB)", "Output at I = 0", "Limited by"], rows


def series_table(lines: Sequence[Mapping[str, Any]]) -> Table:
    """Of the lines that were followed through saved sweeps, as a result holds them."""
    keys = [key for key in LABELS if key != "q_loaded" and any(key in line for line in lines)]
    rows = [
        [
            f"{line['wavelength_nm']:.4f}",
            _figure(line["q_loaded"]),
            str(line["sweeps"]),
            *(cell(key, Estimate.of(*np.array([line.get(key), line.get(f"{key}_ci95")], dtype=float))) for key in keys),
        ]
        for line in lines
    ]
    return ["Line (nm)", "Q_L", "Sweeps", *(LABELS[key][0] for key in keys)], rows


def csv_tables(found: Characterization) -> dict[str, Rows]:
    """Unrounded, under the names that the JSON has."""
    result, rings = found.as_dict(), range(found.setup.rings if found.crosstalk is not None else 0)
    crosstalk = [
        {"ring": i + 1, "heater": j + 1, **{key: result[key][i][j] for key in ("crosstalk", "crosstalk_ci95")}}
        for i in rings
        for j in rings
    ]
    return {
        "rings": result["rings"] if found.rings else [],
        "chip": [{"name": key, "value": result[key], "ci95": result[f"{key}_ci95"]} for key in found.chip],
        "crosstalk": crosstalk,
        "loss": [row | {"against": found.loss_reference} for row in result["cascades"] if found.cascades],
        "meters": result["ports"],
    }


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
