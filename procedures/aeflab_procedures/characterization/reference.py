"""The reference sweep that insertion loss is measured against, such as one of a straight waveguide."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.records.runs import open_run
from aeflab.records.spectra import Spectrum, read_spectra
from aeflab.records.spectra.reader import is_run
from aeflab.units import dbm_to_w

_NEAR_NM = 0.5
_FEWEST_POINTS = 3
_MEDIAN_CI95 = 1.96 * 1.253 * 1.483  # from the median absolute deviation, for normal noise


@dataclass(frozen=True)
class Reference:
    source: str
    wavelength_nm: FloatArray
    transmission: FloatArray

    def require(self, wavelength_nm: float) -> None:
        low_nm, high_nm = self.wavelength_nm.min(), self.wavelength_nm.max()
        if not low_nm <= wavelength_nm <= high_nm:
            raise InputError(
                f"the reference runs from {low_nm:.2f} to {high_nm:.2f} nm, and the chip is measured near "
                f"{wavelength_nm:.2f} nm. Give a reference sweep that covers it."
            )

    def loss_db(self, wavelength_nm: float) -> tuple[float, float]:
        """The median near a wavelength, which passes over ripple and narrow dips, and its 95% half-width."""
        self.require(wavelength_nm)
        distances_nm = np.abs(self.wavelength_nm - wavelength_nm)
        near = self.transmission[distances_nm <= max(_NEAR_NM, np.sort(distances_nm)[:_FEWEST_POINTS][-1])]
        if not (middle := float(np.median(near))) > 0:
            raise InputError(f"the reference has no light near {wavelength_nm:.2f} nm. Choose another trace or file.")
        ci95 = _MEDIAN_CI95 * np.median(np.abs(near - middle)) / np.sqrt(len(near)) / middle
        return float(-10 * np.log10(middle)), float(10 * np.log10(1 + ci95))


def load_reference(path: Path, column: int | None, input_dbm: float | None, highest_dbm: float) -> Reference:
    """A file's or a run's brightest trace, or the one in ``column``, as a share of the power that went in."""
    spectra = read_spectra(path)
    if column is not None and column > len(spectra):
        raise InputError(f"{path}: there is no column {column}; it has {len(spectra)}. Count its power traces from 1.")
    column = column or 1 + int(np.argmax([_brightness(spectrum) for spectrum in spectra]))
    spectrum = spectra[column - 1]
    if not spectrum.in_watts:
        input_w, how = 1.0, "taken as a transmission"
    elif input_dbm is not None:
        input_w, how = dbm_to_w(input_dbm), f"taken with {input_dbm:g} dBm going in"
    elif (recorded_w := _recorded_input_w(path, spectrum)) is not None:
        input_w, how = recorded_w, "at the input power that it recorded"
    else:
        input_w = dbm_to_w(highest_dbm)
        how = f"assumed to be taken at the bench's highest power, {highest_dbm:g} dBm; give its power if it was not"
    known = np.isfinite(spectrum.wavelength_nm) & np.isfinite(spectrum.power)
    if known.sum() < _FEWEST_POINTS:
        raise InputError(f"{path}: trace {column} has no readings. Choose another trace or file.")
    source = f"the reference sweep {path.name}, trace {column}, {how}"
    return Reference(source, spectrum.wavelength_nm[known], spectrum.power[known] / input_w)


def _brightness(spectrum: Spectrum) -> float:
    power = spectrum.power[np.isfinite(spectrum.power)]
    return float(np.median(power)) if power.size else -np.inf


def _recorded_input_w(path: Path, spectrum: Spectrum) -> float | None:
    if not is_run(path):
        return None
    run = open_run(path)
    name = next(name for name in run.trace_names() if spectrum.name.startswith(f"{name} "))
    input_w = run.trace(name).attributes.get("input_w")
    return float(input_w) if isinstance(input_w, float) and input_w > 0 else None
