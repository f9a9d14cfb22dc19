"""Looking at the chip and the feedback loop without changing a calibration."""
