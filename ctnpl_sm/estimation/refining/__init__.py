"""Before a fit, make its approximations fine enough: a calendar's time steps, or an unlisted game's basis."""
