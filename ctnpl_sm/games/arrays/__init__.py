"""What compiling gives: seats, payoffs and rates, as arrays."""
