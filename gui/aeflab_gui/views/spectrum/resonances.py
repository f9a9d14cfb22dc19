"""The fitted resonances as rows of a table, with their 95% intervals and their flags."""

import math
from collections.abc import Sequence

from aeflab_gui.charts.export import DataTable
from aeflab_procedures.manual.naming import NamedResonance

HEADER = ("Resonance", "Trace", "Wavelength (nm)", "Loaded Q", "Width (pm)", "Extinction (dB)", "Flags")
ABOUT = (
    "± is a 95% interval, and ≥ a lower bound. Double-click a row to zoom to it; select two to put the markers on "
    "them.\npoor: the shape does not fit.  undersampled: too few points across it.  split: a doublet.\n"
    "skewed: a Fano shape.  cascade: steeper than one ring.  floor: the dip reaches the noise or falls between samples."
)

_EXPORTED = {
    "Wavelength (nm)": "wavelength_nm",
    "Wavelength 95% interval (nm)": "wavelength_ci95_nm",
    "Loaded Q": "q_loaded",
    "Loaded Q 95% interval": "q_loaded_ci95",
    "Linewidth (pm)": "linewidth_pm",
    "Linewidth 95% interval (pm)": "linewidth_ci95_pm",
    "Extinction (dB)": "extinction_db",
    "Extinction 95% interval (dB)": "extinction_ci95_db",
    "Splitting (pm)": "splitting_pm",
    "FSR (nm)": "fsr_nm",
}


def cells(named: NamedResonance) -> tuple[str, ...]:
    found = named.resonance
    extinction = _with_interval(found.extinction_db, found.extinction_ci95_db, 1)
    return (
        named.name,
        named.port,
        _with_interval(found.wavelength_nm, found.wavelength_ci95_nm, 4).replace(",", ""),
        _with_interval(found.q_loaded, found.q_loaded_ci95, 0),
        _with_interval(found.linewidth_pm, found.linewidth_ci95_pm, 1 if found.linewidth_pm >= 10 else 3),
        f"≥ {found.extinction_db:.1f}" if "floor" in found.flags else extinction,
        ", ".join(found.flags),
    )


def resonance_table(resonances: Sequence[NamedResonance]) -> DataTable:
    rows = [
        (each.name, each.port, *(getattr(each.resonance, key) for key in _EXPORTED.values()), cells(each)[-1])
        for each in resonances
    ]
    return DataTable("Resonances", ["Resonance", "Trace", *_EXPORTED, "Flags"], rows)


def _with_interval(value: float, half_width: float, decimals: int) -> str:
    """The interval is rounded up, so that it never reads as zero."""
    if not math.isfinite(half_width):
        return f"{value:,.{decimals}f} ± ?"
    rounded_up = max(math.ceil(half_width * 10**decimals), 1) / 10**decimals
    return f"{value:,.{decimals}f} ± {rounded_up:,.{decimals}f}"
