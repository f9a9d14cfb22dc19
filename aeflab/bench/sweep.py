"""A spectrum as the bench took it, and where its wavelengths came from."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.files.documents import suggestion

AxisSource = Literal["set points", "laser log", "start trigger", "pulse train", "interferometer"]

_COVERED_WITHIN_NM = 0.05  # two sweeps of one span end this close, even with a reference line's shift


@dataclass(frozen=True)
class WavelengthAxis:
    """Where a sweep's wavelengths came from, and how good they are.

    Attributes
    ----------
    source : str
        "set points", "laser log", "start trigger", "pulse train" or "interferometer".
    uncertainty_pm : float or None
        The rms error of one point against its neighbours, where the sweep could measure it.
    speed_ripple : float or None
        How far the laser's speed strayed from its mean, as a share of it, where the sweep could measure it.
    nominal_scale : bool
        Whether widths, and so Q, rest on the laser keeping its nominal speed.
    shift_pm : float or None
        What a reference line added to the laser's own wavelengths. None if no line was used.
    """

    source: AxisSource = "laser log"
    uncertainty_pm: float | None = None
    speed_ripple: float | None = None
    nominal_scale: bool = False
    shift_pm: float | None = None

    @property
    def description(self) -> str:
        """All of this in a sentence or two."""
        text = f"Wavelengths come from the {self.source}"
        if self.uncertainty_pm is not None:
            text += f", to {self.uncertainty_pm:.2g} pm rms"
        if self.speed_ripple is not None:
            text += f"; the laser's speed varied by {self.speed_ripple:.1%}"
        if self.nominal_scale and self.source == "interferometer":
            text += ". It has no fsr_mhz, so Q is only as good as the laser's mean speed"
        elif self.nominal_scale:
            text += " and the nominal speed. Any ripple of the speed, often 1 to 10%, goes into Q unseen"
        if self.shift_pm is None:
            return f"{text}. Their absolute value is the laser's own."
        return f"{text}. The reference line moved them by {self.shift_pm:+.1f} pm."


@dataclass(frozen=True)
class Sweep:
    """Power against wavelength at one or more ports.

    Attributes
    ----------
    wavelength_nm : ndarray
        Rising, with one value for each point.
    power_w : ndarray
        Shape (points, ports).
    ports : tuple of str
        The label of each column.
    input_w : float
        The power before the chip.
    axis : WavelengthAxis
        Where the wavelengths came from.
    warnings : tuple of str
        Anything that makes the sweep worse than it looks, such as a signal under the converter's step.
    """

    wavelength_nm: FloatArray
    power_w: FloatArray
    ports: tuple[str, ...]
    input_w: float
    axis: WavelengthAxis = WavelengthAxis()
    warnings: tuple[str, ...] = ()

    @property
    def laser_nm(self) -> FloatArray:
        """The wavelengths as the laser counts them, which is what to tune it by."""
        return self.wavelength_nm - (self.axis.shift_pm or 0.0) / 1e3

    def port_w(self, label: str) -> FloatArray:
        """The powers at the port with this label."""
        if label not in self.ports:
            raise InputError(f"the sweep has no port '{label}'. {suggestion(label, self.ports)}")
        return self.power_w[:, self.ports.index(label)]

    def divided_by(self, reference: "str | Sweep") -> "Sweep":
        """The sweep with the shape of a reference taken out. Its powers are still in watts.

        Parameters
        ----------
        reference : str or Sweep
            The label of one of its own ports, usually "tap": the result is what a steady laser would have given.
            Or a loop-back sweep, taken with a fibre or a plain waveguide in place of the device: the result over
            ``input_w`` is the device's own transmission. The loop-back's brightest port is used.

        Raises
        ------
        InputError
            If the reference does not cover the sweep, or has no light somewhere.

        Examples
        --------
        >>> wavelength_nm = np.array([1550.0, 1551.0])
        >>> device = Sweep(wavelength_nm, np.array([[0.25], [0.1]]), ("output",), 1.0)
        >>> loop_back = Sweep(wavelength_nm, np.array([[0.5], [0.4]]), ("output",), 1.0)
        >>> device.divided_by(loop_back).port_w("output").tolist()
        [0.5, 0.25]
        """
        if isinstance(reference, str):
            shape, scale = self.port_w(reference), float(np.median(self.port_w(reference)))
        else:
            reference.require_covering(self.wavelength_nm[0], self.wavelength_nm[-1])
            brightest = int(np.argmax(np.median(reference.power_w, axis=0)))
            shape = np.interp(self.wavelength_nm, reference.wavelength_nm, reference.power_w[:, brightest])
            scale = reference.input_w
        if not shape.min() > 0:
            raise InputError(
                f"the reference has no light at {self.wavelength_nm[np.argmin(shape)]:.3f} nm, so the sweep cannot be "
                "divided by it. Check its fibre, or use more light."
            )
        return replace(self, power_w=self.power_w * (scale / shape)[:, np.newaxis])

    def require_covering(self, start_nm: float, stop_nm: float) -> None:
        """Raise ``InputError`` unless this can be the reference for a sweep between these wavelengths."""
        first_nm, last_nm = self.wavelength_nm[0], self.wavelength_nm[-1]
        if first_nm > start_nm + _COVERED_WITHIN_NM or last_nm < stop_nm - _COVERED_WITHIN_NM:
            raise InputError(
                f"the reference covers {first_nm:.2f} to {last_nm:.2f} nm, and the sweep {start_nm:.2f} to "
                f"{stop_nm:.2f} nm. Sweep inside the reference, or take a wider one."
            )
