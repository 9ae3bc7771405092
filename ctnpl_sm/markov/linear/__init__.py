"""Linear solves with a generator: choosing a method, direct solves and Krylov iterations."""
