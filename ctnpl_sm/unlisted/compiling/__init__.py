"""Compile a game on some of its states, with a basis for the values at all of them."""
