"""Procedures that move instruments, and their runner."""
