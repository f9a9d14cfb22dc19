"""What each kind of instrument is doing, apart from the protocol that tells it to."""
