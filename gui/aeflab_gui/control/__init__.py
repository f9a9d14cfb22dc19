"""The state that the views share, and the thread that uses the bench for them."""
