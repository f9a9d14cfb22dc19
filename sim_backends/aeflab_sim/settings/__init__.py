"""What can be said of a virtual bench."""
