"""What is read or driven as a voltage: photodiodes, converters, a DAQ card, and the optics that go with them."""
