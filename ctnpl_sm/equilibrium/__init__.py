"""The policy operator Ψ and its derivatives; solving, simulating and steady states."""
