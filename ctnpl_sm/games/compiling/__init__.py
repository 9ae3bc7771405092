"""From a specification and a table of states to arrays."""
