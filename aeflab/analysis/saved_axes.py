"""The resonances of a sweep against detuning, time or voltage, in the unit of its own axis."""

from dataclasses import dataclass, field

from aeflab.analysis.spectrum import Resonance, SpectrumFit, Unfitted
from aeflab.analysis.spectrum.notes import Wording
from aeflab.records.spectra.relative_axes import RelativeAxis

_NEED_A_CARRIER = ("wavelength_nm", "wavelength_ci95_nm", "window_nm")
_NEED_A_SCALE = ("linewidth_pm", "linewidth_ci95_pm", "splitting_pm", "splitting_ci95_pm", "fsr_nm", "width_pm")


class AxisWording(Wording):
    def __init__(self, axis: RelativeAxis) -> None:
        self._axis = axis

    def place(self, wavelength_nm: float) -> str:
        return f"{float(self._axis.from_nm(wavelength_nm)):.6g} {self._axis.unit}"

    def span(self, distance_nm: float, form: str = "") -> str:
        return f"{self._axis.distance(distance_nm, self._axis.origin_nm):.4g} {self._axis.unit}"


@dataclass(frozen=True)
class AxisResonance:
    """``centre``, ``linewidth`` and ``splitting`` are in the axis' unit. Each ``ci95`` is half a 95% interval."""

    centre: float
    centre_ci95: float
    linewidth: float
    linewidth_ci95: float
    splitting: float | None
    q_loaded: float | None
    q_loaded_ci95: float | None
    extinction_db: float
    extinction_ci95_db: float
    flags: tuple[str, ...]


@dataclass(frozen=True)
class AxisFit:
    """``mapped`` is the fit on the wavelengths that ``axis`` maps to, which are true only if that is absolute."""

    axis: RelativeAxis
    mapped: SpectrumFit = field(repr=False)

    @property
    def resonances(self) -> tuple[AxisResonance, ...]:
        """By rising place on the axis."""
        return tuple(map(self._on_axis, self._in_order()))

    @property
    def fsr(self) -> float | None:
        """In the axis' unit."""
        teeth_nm = [found.wavelength_nm for found in self.mapped.resonances if found.family == 1]
        if self.mapped.fsr_nm is None:
            return None
        return self.axis.distance(self.mapped.fsr_nm, (teeth_nm[0] * teeth_nm[-1]) ** 0.5)

    def as_dict(self) -> dict[str, object]:
        """The keys of :meth:`SpectrumFit.as_dict`, with None for what is unknown, and more that end in the unit."""
        axis, unit = self.axis, self.axis.unit.lower()
        return self.mapped.as_dict() | {
            "axis": {"quantity": axis.quantity, "unit": axis.unit},
            "resonances": [self._resonance_dict(found) for found in self._in_order()],
            "unfitted": [self._unfitted_dict(feature) for feature in self.mapped.unfitted],
            **({} if axis.gives_q else {"fsr_nm": None, "fsr_ci95_nm": None}),
            f"fsr_{unit}": self.fsr,
        }

    def _in_order(self) -> list[Resonance]:
        return sorted(self.mapped.resonances, key=lambda found: float(self.axis.from_nm(found.wavelength_nm)))

    def _on_axis(self, found: Resonance) -> AxisResonance:
        per_pm, gives_q = self.axis.distance(1e-3, found.wavelength_nm), self.axis.gives_q
        return AxisResonance(
            centre=float(self.axis.from_nm(found.wavelength_nm)),
            centre_ci95=1e3 * found.wavelength_ci95_nm * per_pm,
            linewidth=found.linewidth_pm * per_pm,
            linewidth_ci95=found.linewidth_ci95_pm * per_pm,
            splitting=None if found.splitting_pm is None else found.splitting_pm * per_pm,
            q_loaded=found.q_loaded if gives_q else None,
            q_loaded_ci95=found.q_loaded_ci95 if gives_q else None,
            extinction_db=found.extinction_db,
            extinction_ci95_db=found.extinction_ci95_db,
            flags=found.flags,
        )

    def _known(self, values: dict[str, object]) -> dict[str, object]:
        unknown = _NEED_A_CARRIER * (not self.axis.is_absolute) + _NEED_A_SCALE * (not self.axis.gives_q)
        return {key: None if key in unknown else value for key, value in values.items()}

    def _resonance_dict(self, found: Resonance) -> dict[str, object]:
        own, quantity, unit = self._on_axis(found), self.axis.quantity, self.axis.unit.lower()
        return self._known(found.as_dict()) | {
            f"{quantity}_{unit}": own.centre,
            f"{quantity}_ci95_{unit}": own.centre_ci95,
            f"linewidth_{unit}": own.linewidth,
            f"linewidth_ci95_{unit}": own.linewidth_ci95,
            f"splitting_{unit}": own.splitting,
            "q_loaded": own.q_loaded,
            "q_loaded_ci95": own.q_loaded_ci95,
        }

    def _unfitted_dict(self, feature: Unfitted) -> dict[str, object]:
        axis, unit = self.axis, self.axis.unit.lower()
        return self._known(feature.as_dict()) | {
            f"{axis.quantity}_{unit}": float(axis.from_nm(feature.wavelength_nm)),
            f"width_{unit}": axis.distance(1e-3 * feature.width_pm, feature.wavelength_nm),
        }
