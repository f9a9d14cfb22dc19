"""The virtual chip, the instrument emulators, and the simulated and replay backends."""
