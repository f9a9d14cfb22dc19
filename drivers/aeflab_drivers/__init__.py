"""Instrument drivers and the VISA backend."""
