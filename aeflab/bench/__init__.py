"""Instrument roles, backends, the clock, the bench file, limits and the safe state."""
