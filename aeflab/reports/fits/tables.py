"""Fits of spectra as tables: rounded for people, and in full as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median

from aeflab.analysis.saved_axes import AxisFit, AxisResonance
from aeflab.analysis.saved_sweeps import FileFailure, FileFit
from aeflab.analysis.spectrum import CascadeFit, Resonance, RingFit, SpectrumFit
from aeflab.errors import InputError
from aeflab.files.text import read_start
from aeflab.files.writing import text_cell, write_atomically

Table = tuple[Sequence[str], list[list[str]]]

_LINE_KEYS = (
    *("wavelength_nm", "wavelength_ci95_nm", "linewidth_pm", "linewidth_ci95_pm", "q_loaded", "q_loaded_ci95"),
    *("extinction_db", "extinction_ci95_db", "splitting_pm", "splitting_ci95_pm", "family", "fsr_nm"),
)
_REGIMES = ("add-drop", "under-coupled", "over-coupled")
_COUPLING_KEYS = ("q_intrinsic", "q_intrinsic_ci95", "q_external", "q_external_ci95", "d_max", "loss_db_per_cm")
_AXIS_KEYS = ("axis_unit", "axis_centre", "axis_centre_ci95", "axis_linewidth", "axis_linewidth_ci95")
CSV_HEADER = (
    *("file", "column", "kind", *_LINE_KEYS, "flags", "group_index", "joint_q_loaded", "drop_ratio"),
    *(f"{regime.replace('-', '_')}_{key}" for regime in _REGIMES for key in _COUPLING_KEYS),
    *("note", "error", *_AXIS_KEYS),
)
SUMMARY_HEADER = ("file", "column", "kind", "resonances", "FSR (nm)", "median Q_L", "median extinction (dB)", "flags")


def plus_minus(value: float | None, ci95: float | None, most_decimals: int = 7) -> str:
    """A value rounded to the second digit of its uncertainty."""
    if value is None:
        return "-"
    if not ci95 or not math.isfinite(ci95):
        return f"{value:.4g}"
    digits = min(1 - math.floor(math.log10(ci95)), most_decimals)
    return f"{round(value, digits):.{max(digits, 0)}f} +- {round(ci95, digits):.{max(digits, 0)}f}"


def _extinction(found: Resonance | AxisResonance) -> str:
    if "floor" in found.flags:
        return f"> {found.extinction_db:.1f}"
    return plus_minus(found.extinction_db, found.extinction_ci95_db)


def axis_table(fit: AxisFit) -> Table:
    """The resonances of a sweep against detuning, time or voltage."""
    axis = fit.axis
    rows = [
        [
            plus_minus(found.centre, found.centre_ci95, 15),
            plus_minus(found.linewidth, found.linewidth_ci95, 15),
            *[plus_minus(found.q_loaded, found.q_loaded_ci95)] * axis.gives_q,
            _extinction(found),
            ", ".join(f"split by {found.splitting:.3g} {axis.unit}" if f == "split" else f for f in found.flags),
        ]
        for found in fit.resonances
    ]
    places = (f"{axis.quantity} ({axis.unit})", f"linewidth ({axis.unit})")
    return (*places, *["Q_L"] * axis.gives_q, "extinction (dB)", "flags"), rows


def file_tables(result: FileFit) -> list[Table]:
    """All the tables of one trace that have rows."""
    tables = [axis_table(result.on_axis)] if result.on_axis else []
    tables += [resonance_table(result.fit), coupling_table(result.ring)]
    tables += [cascade_table(result.cascade)] if result.cascade else []
    return [(header, rows) for header, rows in tables if rows]


def resonance_table(fit: SpectrumFit) -> Table:
    several = len({resonance.family for resonance in fit.resonances}) > 1
    rows = [
        [
            plus_minus(resonance.wavelength_nm, resonance.wavelength_ci95_nm),
            plus_minus(resonance.linewidth_pm, resonance.linewidth_ci95_pm),
            plus_minus(resonance.q_loaded, resonance.q_loaded_ci95),
            _extinction(resonance),
            *[str(resonance.family or "-")] * several,
            ", ".join(
                f"split by {resonance.splitting_pm:.3g} pm" if flag == "split" else flag for flag in resonance.flags
            ),
        ]
        for resonance in fit.resonances
    ]
    return ("wavelength (nm)", "linewidth (pm)", "Q_L", "extinction (dB)", *["family"] * several, "flags"), rows


def coupling_table(ring: RingFit) -> Table:
    has_loss = ring.group_index is not None
    rows = [
        [
            *(
                [f"{resonance.wavelength_nm:.4f}", plus_minus(resonance.q_loaded, resonance.q_loaded_ci95)]
                if k == 0
                else ["", ""]
            ),
            found.regime,
            plus_minus(found.q_intrinsic, found.q_intrinsic_ci95),
            plus_minus(found.q_external, found.q_external_ci95),
            plus_minus(found.d_max, found.d_max_ci95),
            *[plus_minus(found.loss_db_per_cm, None)] * has_loss,
        ]
        for resonance in ring.lines
        for k, found in enumerate(resonance.solutions)
    ]
    q_name = "joint Q_L" if ring.is_joint else "Q_L"
    return ("wavelength (nm)", q_name, "if the ring is", "Q_i", "Q_ext", "D_max", *["loss (dB/cm)"] * has_loss), rows


def cascade_table(cascade: CascadeFit) -> Table:
    error = "-" if cascade.max_rel_error is None else f"{cascade.max_rel_error:.2%}"
    return ("cascade", "value"), [
        ["rings, as given and as fitted", f"{cascade.rings}, {cascade.fitted_rings:.2f}"],
        ["peak (nm)", f"{cascade.wavelength_nm:.4f}"],
        ["Q_L of one ring", plus_minus(cascade.q_loaded, cascade.q_loaded_ci95)],
        [f"max relative error over L = {cascade.range_l:g}", error],
        ["the same for ideal rings", f"{cascade.ideal_max_rel_error:.2%}"],
    ]


def headline(fit: SpectrumFit, ring: RingFit | None = None) -> str:
    fsr = [] if fit.fsr_nm is None else [f"FSR {plus_minus(fit.fsr_nm, fit.fsr_ci95_nm)} nm"]
    index = [f"group index {ring.group_index:.4f}"] if ring and ring.group_index is not None else []
    return _headline(fit, fsr + index)


def file_headline(result: FileFit) -> str:
    if (on_axis := result.on_axis) is None or on_axis.axis.is_absolute:
        return headline(result.fit, result.ring)
    return _headline(on_axis.mapped, [] if on_axis.fsr is None else [f"FSR {on_axis.fsr:.5g} {on_axis.axis.unit}"])


def _headline(fit: SpectrumFit, figures: list[str]) -> str:
    count, unfitted = len(fit.resonances), sum(entry.count for entry in fit.unfitted)
    text = ", ".join([f"{count} resonance{'s' * (count != 1)}" if count else "No resonances", *figures]) + "."
    text += f" {unfitted} other feature{'s are' if unfitted > 1 else ' is'} not fitted; see the notes." * bool(unfitted)
    return text + " Each +- is a 95% interval." * bool(count)


def summary_row(result: FileFit | FileFailure) -> list[str]:
    """One row for a file, under ``SUMMARY_HEADER``."""
    if isinstance(result, FileFailure):
        return [str(result.path), "-", "failed", "-", "-", "-", "-", ""]
    fit = result.on_axis.mapped if result.on_axis else result.fit
    main = [found for found in fit.resonances if found.family == 1] or fit.resonances
    gives_q = result.on_axis is None or result.on_axis.axis.gives_q
    return [
        *(str(result.path), str(result.column), fit.kind, str(len(fit.resonances))),
        f"{fit.fsr_nm:.4f}" if fit.fsr_nm and gives_q else "-",
        f"{median(found.q_loaded for found in main):.0f}" if main and gives_q else "-",
        f"{median(found.extinction_db for found in main):.1f}" if main else "-",
        ", ".join(
            sorted({flag for found in fit.resonances for flag in found.flags}) + ["unfitted"] * bool(fit.unfitted)
        ),
    ]


def csv_rows(result: FileFit | FileFailure) -> list[dict[str, object]]:
    """One row for each resonance. A file with none, or one that failed, has a row that says why.

    What was not fitted is in the ``note`` of the file's first row.
    """
    if isinstance(result, FileFailure):
        return [{"file": str(result.path), "error": result.error}]
    on_axis = result.on_axis
    common: dict[str, object] = {"file": str(result.path), "column": result.column, "kind": result.fit.kind}
    rows = [common | _resonance_cells(found, result.ring) for found in result.fit.resonances]
    if on_axis and not on_axis.axis.is_absolute:
        rows = [common | _measured_cells(found) | _axis_cells(found, on_axis) for found in on_axis.resonances]
    notes = [note for note in result.fit.notes if note.startswith(("Not fitted", "No resonance"))]
    first, *rest = rows or [common]
    return [first | {"note": " ".join(notes)}, *rest]


def _resonance_cells(found: Resonance, ring: RingFit) -> dict[str, object]:
    cells = {key: getattr(found, key) for key in _LINE_KEYS} | {"flags": " ".join(found.flags)}
    nearest = min(ring.lines, key=lambda other: abs(other.wavelength_nm - found.wavelength_nm))
    if abs(nearest.wavelength_nm - found.wavelength_nm) < 0.5e-3 * found.linewidth_pm:
        joint_q = None if nearest.drop_ratio is None else nearest.q_loaded
        cells |= {"group_index": nearest.group_index, "joint_q_loaded": joint_q, "drop_ratio": nearest.drop_ratio}
        for solution in nearest.solutions:
            cells |= {f"{solution.regime.replace('-', '_')}_{key}": getattr(solution, key) for key in _COUPLING_KEYS}
    return cells


def _measured_cells(found: AxisResonance) -> dict[str, object]:
    return {key: getattr(found, key) for key in _LINE_KEYS if hasattr(found, key)} | {"flags": " ".join(found.flags)}


def _axis_cells(found: AxisResonance, fit: AxisFit) -> dict[str, object]:
    values = (fit.axis.unit, found.centre, found.centre_ci95, found.linewidth, found.linewidth_ci95)
    return dict(zip(_AXIS_KEYS, values, strict=True))


def write_csv(path: Path, rows: Iterable[dict[str, object]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, CSV_HEADER)
    writer.writeheader()
    writer.writerows(
        {key: text_cell(cell) if isinstance(cell, str) else cell for key, cell in row.items()} for row in rows
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    # Without the mark, Excel reads the names of files in a legacy code page.
    write_atomically(path, text.getvalue().encode("utf-8-sig", errors="backslashreplace"))


def is_fit_table(path: Path) -> bool:
    """Whether :func:`write_csv` made this file."""
    start = ",".join(CSV_HEADER[:5]).encode("utf-8-sig")
    try:
        return path.is_file() and read_start(path, len(start)) == start
    except InputError:
        return False
