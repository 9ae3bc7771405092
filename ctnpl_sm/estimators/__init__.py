"""First stages, the NPL loop, maximum likelihood and the bootstrap."""
