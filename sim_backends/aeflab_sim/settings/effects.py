"""The keys of the effects that the reference bench does not have. Each is off by default; see ``realism``."""

from typing import Annotated

from pydantic import Field

from aeflab.benchfile.schema import NonNegative, Number, Section

Share = Annotated[Number, Field(ge=0, lt=1)]
Spread = Annotated[Number, Field(ge=0, le=0.2)]


class EffectSizes(Section):
    # The rings as made.
    offset_uniform: bool = False
    q_log_sigma: NonNegative = Field(0.0, le=1)
    coupler_log_sigma: NonNegative = Field(0.0, le=1)
    fsr_sigma: NonNegative = Field(0.0, le=0.05)
    reversed_share: NonNegative = Field(0.0, le=1)
    second_mode_depth: Share = 0.0
    backscatter_half_widths: NonNegative = Field(0.0, le=100)
    bus_leak_field: NonNegative = Field(0.0, le=0.5)

    # Light that the rings do not control, as shares of the input.
    stray_light: NonNegative = Field(0.0, le=0.01)
    broadband_light: NonNegative = Field(0.0, le=0.1)
    wrong_polarisation: NonNegative = Field(0.0, le=0.5)

    # Facets and fibres.
    facet_spread_db: NonNegative = Field(0.0, le=10)
    facet_rolloff_db: NonNegative = Field(0.0, le=30)
    facet_ripple_db: NonNegative = Field(0.0, le=10)
    fibre_wander_db: NonNegative = Field(0.0, le=10)
    fibre_vibration_db: NonNegative = Field(0.0, le=1)

    # What the lithium niobate remembers.
    fast_relaxation_fraction: NonNegative = Field(0.0, le=0.6)
    fast_relaxation_s: tuple[Annotated[Number, Field(ge=1e-4)], ...] = Field(
        (0.012, 1.0, 60.0), min_length=1, max_length=8
    )
    slow_drift_fraction: Share = 0.0
    photorefraction_pm_per_mw: NonNegative = Field(0.0, le=10)
    photorefraction_s: Number = Field(3.0, ge=0.01)

    # Heaters.
    heater_far_crosstalk: NonNegative = Field(0.0, lt=0.25)
    heater_ohm_rise: NonNegative = Field(0.0, le=1)
    heater_lead_ohm: NonNegative = 0.0
    heater_ground_ohm: NonNegative = 0.0

    # Instruments.
    dac_filter_s: NonNegative = Field(0.0, le=10)
    dac_gain_error: Spread = 0.0
    dac_offset_v: NonNegative = Field(0.0, le=1)
    laser_jitter_pm: NonNegative = Field(0.0, le=100)
    laser_jitter_s: Number = Field(1.0, ge=1e-3)
    laser_repeatability_pm: NonNegative = Field(0.0, le=100)
    laser_offset_pm: NonNegative = Field(0.0, le=1000)
    laser_edge_drop_db: NonNegative = Field(0.0, le=100)
    meter_range_gain_sigma: Spread = 0.0
    meter_dark_w: NonNegative = Field(0.0, le=1e-6)
    meter_lag_s: NonNegative = Field(0.0, le=0.002)
    attenuator_lag_s: NonNegative = Field(0.0, le=100)
    attenuator_bow_db: NonNegative = Field(0.0, le=3)
    attenuator_repeatability_db: NonNegative = Field(0.0, le=1)
    exchange_spread: Share = 0.0
