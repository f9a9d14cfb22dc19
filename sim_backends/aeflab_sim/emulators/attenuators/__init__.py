"""Emulators of attenuators."""
