"""A fitted equilibrium beside the one that follows a change."""
