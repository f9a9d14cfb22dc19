"""Holding a calibration against drift."""
