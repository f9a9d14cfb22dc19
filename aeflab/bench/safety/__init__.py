"""The safe state, and every way into it."""
