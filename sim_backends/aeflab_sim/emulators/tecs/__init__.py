"""Emulators of temperature controllers."""
