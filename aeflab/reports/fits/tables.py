"""Fits of spectra as tables: rounded for people, and in full as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median

from aeflab.analysis.saved_sweeps import FileFailure, FileFit
from aeflab.analysis.spectrum import CascadeFit, RingFit, SpectrumFit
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
CSV_HEADER = (
    *("file", "column", "kind", *_LINE_KEYS, "flags", "group_index", "joint_q_loaded", "drop_ratio"),
    *(f"{regime.replace('-', '_')}_{key}" for regime in _REGIMES for key in _COUPLING_KEYS),
    *("note", "error"),
)
SUMMARY_HEADER = ("file", "column", "kind", "lines", "FSR (nm)", "median Q_L", "median extinction (dB)", "flags")


def plus_minus(value: float | None, ci95: float | None) -> str:
    """A value rounded to the second digit of its uncertainty."""
    if value is None:
        return "-"
    if not ci95 or not math.isfinite(ci95):
        return f"{value:.4g}"
    digits = min(1 - math.floor(math.log10(ci95)), 7)
    return f"{round(value, digits):.{max(digits, 0)}f} +- {round(ci95, digits):.{max(digits, 0)}f}"


def resonance_table(fit: SpectrumFit) -> Table:
    several = len({line.family for line in fit.resonances}) > 1
    rows = [
        [
            plus_minus(line.wavelength_nm, line.wavelength_ci95_nm),
            plus_minus(line.linewidth_pm, line.linewidth_ci95_pm),
            plus_minus(line.q_loaded, line.q_loaded_ci95),
            f"> {line.extinction_db:.1f}"
            if "floor" in line.flags
            else plus_minus(line.extinction_db, line.extinction_ci95_db),
            *[str(line.family or "-")] * several,
            ", ".join(f"split by {line.splitting_pm:.3g} pm" if flag == "split" else flag for flag in line.flags),
        ]
        for line in fit.resonances
    ]
    return ("wavelength (nm)", "linewidth (pm)", "Q_L", "extinction (dB)", *["family"] * several, "flags"), rows


def coupling_table(ring: RingFit) -> Table:
    has_loss = ring.group_index is not None
    rows = [
        [
            *([f"{line.wavelength_nm:.4f}", plus_minus(line.q_loaded, line.q_loaded_ci95)] if k == 0 else ["", ""]),
            found.regime,
            plus_minus(found.q_intrinsic, found.q_intrinsic_ci95),
            plus_minus(found.q_external, found.q_external_ci95),
            plus_minus(found.d_max, found.d_max_ci95),
            *[plus_minus(found.loss_db_per_cm, None)] * has_loss,
        ]
        for line in ring.lines
        for k, found in enumerate(line.solutions)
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
    count = len(fit.resonances)
    parts = [f"{count} resonance{'s' * (count != 1)}" if count else "No resonances"]
    if fit.fsr_nm is not None:
        parts.append(f"FSR {plus_minus(fit.fsr_nm, fit.fsr_ci95_nm)} nm")
    if ring and ring.group_index is not None:
        parts.append(f"group index {ring.group_index:.4f}")
    return ", ".join(parts) + (". Each +- is a 95% interval." if count else ".")


def summary_row(result: FileFit | FileFailure) -> list[str]:
    """One line for a file, under ``SUMMARY_HEADER``."""
    if isinstance(result, FileFailure):
        return [str(result.path), "-", "failed", "-", "-", "-", "-", ""]
    fit, lines = result.fit, result.fit.resonances
    main = [line for line in lines if line.family == 1] or lines
    figures = ["-", "-"]
    if main:
        figures = [
            f"{median(line.q_loaded for line in main):.0f}",
            f"{median(line.extinction_db for line in main):.1f}",
        ]
    flags = ", ".join(sorted({flag for line in lines for flag in line.flags}))
    fsr = "-" if fit.fsr_nm is None else f"{fit.fsr_nm:.4f}"
    return [str(result.path), str(result.column), fit.kind, str(len(lines)), fsr, *figures, flags]


def csv_rows(result: FileFit | FileFailure) -> list[dict[str, object]]:
    """One row for each resonance. A file with none, or one that failed, has a row that says why."""
    if isinstance(result, FileFailure):
        return [{"file": str(result.path), "error": result.error}]
    common: dict[str, object] = {"file": str(result.path), "column": result.column, "kind": result.fit.kind}
    rows = []
    for line in result.fit.resonances:
        row = common | {key: getattr(line, key) for key in _LINE_KEYS} | {"flags": " ".join(line.flags)}
        ring = min(result.ring.lines, key=lambda found: abs(found.wavelength_nm - line.wavelength_nm))
        if abs(ring.wavelength_nm - line.wavelength_nm) < 0.5e-3 * line.linewidth_pm:
            joint_q = None if ring.drop_ratio is None else ring.q_loaded
            row |= {"group_index": ring.group_index, "joint_q_loaded": joint_q, "drop_ratio": ring.drop_ratio}
            for found in ring.solutions:
                row |= {f"{found.regime.replace('-', '_')}_{key}": getattr(found, key) for key in _COUPLING_KEYS}
        rows.append(row)
    return rows or [common | {"note": result.fit.notes[-1]}]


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
