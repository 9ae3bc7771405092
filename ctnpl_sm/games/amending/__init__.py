"""Changes to a game that is already compiled: bans, further known payoffs, and copies for several equilibria."""
