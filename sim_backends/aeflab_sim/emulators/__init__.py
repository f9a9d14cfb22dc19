"""The instruments' protocols: bytes in, calls on a device, bytes out."""
