"""Characterise, calibrate and run a microring cascade that approximates an exponential."""

__version__ = "0.1.0"
