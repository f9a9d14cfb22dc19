"""What the pytest plug-in is made of."""
