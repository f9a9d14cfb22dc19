"""Run folders, calibration files, logits and saved spectra."""
