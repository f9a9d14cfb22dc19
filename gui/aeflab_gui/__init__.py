"""The live tuning window."""
