"""Arrays in, an estimate out: first stages, the search, covariances and the bootstrap."""
