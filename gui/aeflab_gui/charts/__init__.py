"""What plots show, as plain data, and the files that they are exported to. None of it needs Qt."""
