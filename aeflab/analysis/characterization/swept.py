"""What spectra alone say of a ring, on a bench that cannot align its chip."""

import numpy as np

from aeflab.analysis.characterization.estimates import Curve, Estimate, from_rounds, regress, straight_line
from aeflab.analysis.characterization.heater_circuit import HeaterCircuit
from aeflab.analysis.characterization.results import Characterization
from aeflab.arrays import FloatArray
from aeflab.records.runs import Trace

# For what was varied: its slope in pm for each V, mW or K, and its plot.
_SLOPES = {
    "bias": ("tuning_pm_per_v", "swept bias"),
    "heater": ("heater_nm_per_w", "swept heater"),
    "power": ("power_pm_per_mw", "power"),
    "temperature": ("thermal_pm_per_k", "temperature"),
}


def add_swept(found: Characterization, trace: Trace, circuit: HeaterCircuit) -> None:
    """A trace has one ring's resonances over several orders, or its shift at the levels of one setting."""
    ring = int(trace.attributes["ring"])
    if (varied := trace.attributes.get("varied")) is None:
        estimates = _from_orders(trace, float(found.setup.ring_nominal_nm[ring]))
    else:
        levels, (key, plot) = trace["level"], _SLOPES[varied]
        if varied == "heater":
            levels = levels * (1 - (circuit.lead_ohm + circuit.ground_ohm) / circuit.cold_ohm[ring])
        slope, fitted_pm = straight_line(levels, trace["shift_pm"])
        found.curves.setdefault(plot, []).append(Curve(f"ring {ring + 1}", levels, trace["shift_pm"], fitted_pm))
        estimates = {key: slope}
    for key, estimate in estimates.items():
        each = found.rings.setdefault(key, Estimate.of(np.full(found.setup.rings, np.nan)))
        each.value[ring], each.ci95[ring] = estimate.value, estimate.ci95


def _from_orders(trace: Trace, nominal_nm: float) -> dict[str, Estimate]:
    """Ripple bends each order in its own way, so the scatter between the orders gives the intervals."""
    places_nm, orders = trace["wavelength_nm"], trace["order"]
    nearest = int(np.abs(places_nm - nominal_nm).argmin())

    def over_orders(values: FloatArray, own_ci95: float = np.nan) -> Estimate:
        return from_rounds(values) if len(values) > 1 else Estimate.of(values[0], own_ci95)

    # The finesse is the same at every order, so Q falls as the wavelength rises.
    q_loaded = over_orders(trace["q_loaded"] * places_nm / places_nm[nearest], trace["q_loaded_ci95"][nearest])
    estimates = {
        "resonance_nm": Estimate.of(places_nm[nearest], trace["wavelength_ci95_nm"][nearest]),
        "q_loaded": q_loaded,
        "linewidth_pm": q_loaded.times(1e3 * nominal_nm / q_loaded.value**2),
        "extinction_db": over_orders(trace["extinction_db"]),
    }
    if len(orders) > 1:
        # Orders are even in frequency.
        terms = np.column_stack([np.ones_like(orders), orders - orders[nearest]])
        coefficients = regress(terms, places_nm[nearest] * (1 - places_nm[nearest] / places_nm))[0]
        fsr = coefficients[1].times(nominal_nm / places_nm[nearest])
        estimates["fsr_nm"] = fsr if len(orders) > 2 else Estimate.of(fsr.value, np.hypot(*trace["wavelength_ci95_nm"]))
        if len(orders) > 2:
            estimates["resonance_nm"] = estimates["resonance_nm"].widened(coefficients.ci95[0] * np.sqrt(len(orders)))
    return estimates
