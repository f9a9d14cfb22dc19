"""What the emulators' protocols share."""
