"""The virtual chip: its rings as made, its optics, and how it moves in time."""
