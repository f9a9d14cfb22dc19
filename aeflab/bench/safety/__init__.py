"""The safe state, reaching it from any other, and who owns a bench."""
