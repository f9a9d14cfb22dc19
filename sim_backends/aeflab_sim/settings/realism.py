"""What a real chip and rack add to the reference bench: each effect, its keys, and their sizes.

The sizes are assumptions. No lithium niobate chip was measured for them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

Realism = Literal["ideal", "typical", "harsh"]
Value = float | bool


class Sizes(NamedTuple):
    ideal: Value
    typical: Value
    harsh: Value


@dataclass(frozen=True)
class Effect:
    keys: Mapping[str, Sizes]
    gradual: bool = True
    """Whether sizes between the columns make sense."""
    untrimmed_only: bool = False
    """Whether the foundry has taken it out of a trimmed chip."""

    def at(self, realism: Realism) -> dict[str, Value]:
        """Its keys in one column."""
        return {key: getattr(sizes, realism) for key, sizes in self.keys.items()}

    def between(self, severity: float) -> dict[str, Value]:
        """Its keys at a severity from 0 (ideal) through 1 (typical) to 2 (harsh)."""
        if not self.gradual:
            return self.at(get_args(Realism)[round(severity)])
        return {key: float(f"{np.interp(severity, (0, 1, 2), sizes):.4g}") for key, sizes in self.keys.items()}


def _share(level_db: float) -> float:
    return float(f"{10 ** (level_db / 10):.4g}")


EFFECTS: dict[str, Effect] = {
    "stray_light": Effect({"stray_light": Sizes(0.0, _share(-60), _share(-48))}),
    "relaxation": Effect({"fast_relaxation_fraction": Sizes(0.0, 0.15, 0.3)}),
    "photorefraction": Effect({"photorefraction_pm_per_mw": Sizes(0.0, 0.03, 0.2)}),
    "dac": Effect(
        {
            "dac_filter_s": Sizes(0.0, 0.16e-3, 1.6e-3),
            "dac_gain_error": Sizes(0.0, 0.002, 0.002),
            "dac_offset_v": Sizes(0.0, 0.002, 0.002),
        }
    ),
    "wrong_nominal_values": Effect({"nominal_error": Sizes(1.0, 1.3, 2.0)}, untrimmed_only=True),
    "substrate_heating": Effect({"heater_slow_s": Sizes(2.0, 20.0, 30.0)}),
    "resonances_anywhere": Effect(
        {"offset_uniform": Sizes(False, True, True), "heater_nm_per_w": Sizes(10.0, 40.0, 40.0)},
        gradual=False,
        untrimmed_only=True,
    ),
    "heater_crosstalk": Effect(
        {"heater_crosstalk": Sizes(0.05, 0.15, 0.2), "heater_far_crosstalk": Sizes(0.0, 0.03, 0.04)}
    ),
    "heater_resistance": Effect(
        {
            "heater_ohm_rise": Sizes(0.0, 0.1, 0.25),
            "heater_lead_ohm": Sizes(0.0, 20.0, 50.0),
            "heater_ground_ohm": Sizes(0.0, 2.0, 5.0),
        }
    ),
    "ring_spreads": Effect(
        {
            "q_log_sigma": Sizes(0.0, 0.15, 0.2),
            "coupler_log_sigma": Sizes(0.0, 0.1, 0.25),
            "fsr_sigma": Sizes(0.0, 0.002, 0.005),
        },
        untrimmed_only=True,
    ),
    "reversed_electrodes": Effect({"reversed_share": Sizes(0.0, 0.4, 0.4)}, untrimmed_only=True),
    "facet_loss": Effect(
        {
            "coupling_loss_db": Sizes(3.0, 12.0, 16.0),
            "facet_spread_db": Sizes(0.0, 1.0, 1.0),
            "facet_rolloff_db": Sizes(0.0, 3.0, 3.0),
        }
    ),
    "facet_ripple": Effect({"facet_ripple_db": Sizes(0.0, 0.5, 1.0)}),
    "second_mode": Effect({"second_mode_depth": Sizes(0.0, 0.3, 0.7)}),
    "backscatter": Effect({"backscatter_half_widths": Sizes(0.0, 0.15, 0.5)}),
    "fano": Effect({"bus_leak_field": Sizes(0.0, 0.01, 0.03)}),
    "slow_drift": Effect({"slow_drift_fraction": Sizes(0.0, 0.1, 0.3)}),
    "broadband_light": Effect(
        {
            "broadband_light": Sizes(0.0, _share(-50), _share(-35)),
            "wrong_polarisation": Sizes(0.0, _share(-25), _share(-10)),
        }
    ),
    "laser_wavelength": Effect(
        {
            "laser_jitter_pm": Sizes(0.0, 0.2, 0.5),
            "laser_repeatability_pm": Sizes(0.0, 0.2, 0.5),
            "laser_offset_pm": Sizes(0.0, 1.0, 2.5),
        }
    ),
    "fibre_wander": Effect({"fibre_wander_db": Sizes(0.0, 0.03, 0.2), "fibre_vibration_db": Sizes(0.0, 0.003, 0.02)}),
    "tec_wander": Effect({"tec_wander_k": Sizes(0.001, 0.007, 0.01)}),
    "meter_range_gain": Effect({"meter_range_gain_sigma": Sizes(0.0, 0.002, 0.005)}),
    "meter_dark_offset": Effect({"meter_dark_w": Sizes(0.0, 10e-12, 50e-12)}),
    # One pole at 10 kHz, and at 0.5 kHz.
    "meter_bandwidth": Effect({"meter_lag_s": Sizes(0.0, 15.92e-6, 318.3e-6)}),
    "attenuator": Effect(
        {
            "attenuator_lag_s": Sizes(0.0, 0.1, 0.3),
            "attenuator_bow_db": Sizes(0.0, 0.05, 0.05),
            "attenuator_repeatability_db": Sizes(0.0, 0.01, 0.01),
        }
    ),
    "exchange_time": Effect({"exchange_s": Sizes(0.001, 0.01, 0.03), "exchange_spread": Sizes(0.0, 0.5, 0.5)}),
    "interference": Effect({"interference": Sizes(False, True, True)}, gradual=False),
}
"""Every effect that ``realism`` sets, by name."""


def column(realism: Realism, *, trimmed: bool = False) -> dict[str, Value]:
    """Every key that ``realism`` sets, with its value."""
    keys: dict[str, Value] = {}
    for effect in EFFECTS.values():
        keys |= effect.at("ideal" if trimmed and effect.untrimmed_only else realism)
    return keys


def random_effects(seed: int) -> dict[str, Value]:
    """The keys of a chip on which each effect has a severity of its own, drawn evenly from none to harsh."""
    rng = np.random.default_rng(seed)
    keys: dict[str, Value] = {}
    for effect in EFFECTS.values():
        keys |= effect.between(rng.uniform(0, 2))
    return keys


def as_options(keys: Mapping[str, Value]) -> str:
    """Keys as they are written after ``sim:``.

    >>> as_options(EFFECTS["fano"].at("typical"))
    'bus_leak_field=0.01'
    """
    return ",".join(f"{key}={str(value).lower()}" for key, value in keys.items())
