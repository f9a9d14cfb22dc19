"""Making the aligned cascade follow the exponential, and verifying that it does."""
