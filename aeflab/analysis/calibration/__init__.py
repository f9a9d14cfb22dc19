"""The fits behind a calibration."""
