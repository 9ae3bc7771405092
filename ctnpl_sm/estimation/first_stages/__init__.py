"""The beliefs from which a search starts."""
