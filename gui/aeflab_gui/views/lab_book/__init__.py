"""The tab that lists past runs."""
