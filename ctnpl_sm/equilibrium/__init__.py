"""The policy operator Ψ and its derivatives; solving, simulating and steady states."""

from ctnpl_sm.equilibrium import dated

__all__ = ["dated"]
