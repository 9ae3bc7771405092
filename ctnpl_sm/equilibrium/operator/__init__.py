"""The policy operator Ψ: choice probabilities, the chain that they make, valuation and best response."""
