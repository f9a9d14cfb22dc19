"""The tab that runs procedures."""
