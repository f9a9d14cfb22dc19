"""The tab that takes and fits spectra."""
