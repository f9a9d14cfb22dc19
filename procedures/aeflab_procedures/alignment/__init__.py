"""Finding each ring, and heating them all onto the probe wavelength."""
