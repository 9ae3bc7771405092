"""The inner loops: in NumPy, which is the reference, and compiled."""
