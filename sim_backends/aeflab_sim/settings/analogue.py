"""The true values of what is read or driven as a voltage. The bench file holds the nominal ones."""

from pydantic import Field

from aeflab.benchfile.schema import NonNegative, Number, Positive, Section, Whole


class AnalogueSettings(Section):
    # Amplified photodiodes, after Thorlabs' PDA10CS2.
    photodiode_gain_ratio: Positive = Field(1.0, le=1e6)
    """The true gain over the bench file's, for a switch that is in the wrong place."""
    photodiode_gain_sigma: NonNegative = Field(0.02, le=0.2)
    photodiode_offset_sigma_v: NonNegative = Field(0.006, le=1)
    photodiode_offset_wander_v: NonNegative = Field(2e-5, le=1)
    """With drift: the rms wander of the offset over ten minutes."""
    photodiode_noise_a_per_root_hz: NonNegative = 1.9e-12
    photodiode_noise_v_per_root_hz: NonNegative = 6.5e-8
    """At the output. With the current above, this gives the datasheet's 46 pW/rtHz at the lowest gain."""
    photodiode_source_ohm: NonNegative = Field(50.0, le=1e9)
    intensity_noise_db_per_hz: Number = Field(-145.0, le=-60)

    # The DAQ card, after NI's 6363, and the oscilloscope, after Keysight's DSO-X 3024T.
    daq_bits: Whole = Field(16, ge=8, le=16)
    daq_crosstalk_db: NonNegative = 95.0
    """Between inputs that have settled fully."""
    daq_retriggers: bool = True
    """No makes it an M series card, which takes a single scan for each trigger pulse."""
    daq_reads_outputs: bool = True
    scope_points: Whole = Field(250_000, ge=1000, le=4_000_000)

    # Optics.
    tap_share: Positive = Field(0.01, le=1)
    """Of the light, for the tap, the interferometer and the reference line each."""
    interferometer_fsr_mhz: Positive = 1000.0
    """For an interferometer whose spacing the bench file does not give."""
    interferometer_fsr_sigma: NonNegative = Field(1e-3, le=0.2)
    interferometer_visibility: Positive = Field(0.9, le=1)
    reference_line_width_pm: Positive = 16.0
    reference_line_depth: Positive = Field(0.4, le=1)
    voltage_attenuator_loss_db: NonNegative = Field(1.0, le=100)
    voltage_attenuator_sigma: NonNegative = Field(0.1, le=0.3)
    """The spread of its true range about the bench file's first guess."""
    voltage_attenuator_lag_s: Positive = 3e-4
    speed_ripple: NonNegative = Field(0.0, le=0.5)
    """How far a sweep's speed swings about its mean, as a share of it."""
    speed_ripple_period_nm: Positive = Field(1.3, ge=0.01)
