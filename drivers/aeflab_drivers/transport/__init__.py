"""Getting bytes to an instrument and back."""
