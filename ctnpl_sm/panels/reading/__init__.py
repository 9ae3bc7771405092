"""Step one: from a DataFrame to sorted rows of states."""
