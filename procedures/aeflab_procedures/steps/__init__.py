"""The recipes that the procedures are made of. Each takes a session, moves instruments and returns data."""
