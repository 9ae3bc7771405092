"""Fixed points of Ψ: finding one, and following it as the game changes."""
