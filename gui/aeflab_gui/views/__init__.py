"""The tabs of the window, and their parts."""
