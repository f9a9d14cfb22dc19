"""Hearing that a program is to stop, from a signal or from Windows, and seeing to it that its benches do."""
