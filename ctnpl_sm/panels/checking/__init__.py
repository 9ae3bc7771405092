"""Step three: signs that the observations are not what the model takes them for."""
