"""The table of states: its rows, its markets, and the placements of anonymous firms."""
