"""The protocol that estimators see, and one file for each way of observing a game."""
