"""Emulators of voltage sources."""
