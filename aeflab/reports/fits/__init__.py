"""Reports of fitted spectra."""
