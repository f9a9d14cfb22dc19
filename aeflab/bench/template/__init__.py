"""The bench file that a lab starts from: what it has, how that is wired, and the text that says so."""
