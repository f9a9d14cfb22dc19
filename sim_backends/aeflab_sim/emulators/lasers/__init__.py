"""Emulators of lasers."""
