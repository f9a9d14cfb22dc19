"""What a bench file holds, and the one that a lab starts from."""
