"""The estimation error of a forecast: the delta method, and intervals."""
