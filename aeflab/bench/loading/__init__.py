"""Reading a bench file, and checking that its parts agree."""
