"""The stated limits on the size of an input. The manual's table of limits lists each one."""

# The most times that a calendar may change on one market's path. This allows a change every day for fifty years.
MAX_CALENDAR_CHANGES = 20_000

# The most stretches of time that firms may expect, counted over all the distinct paths and again after every surprise.
MAX_EXPECTATIONS = 3_000_000

# The most parameters in a game. A covariance matrix grows with the square of their number, and a fit's time with the
# cube.
MAX_PARAMETERS = 1_000

# The most times at which a counterfactual's path may be asked for.
MAX_PATH_TIMES = 100_000

# The most times on a counterfactual's path along a calendar, where markets are carried from each time to the next.
MAX_DATED_PATH_TIMES = 10_000

# The most times on a counterfactual's path if the states are not listed. Every simulated path is read at each time.
MAX_SIMULATED_PATH_TIMES = 1_000

# The most jumps on one simulated path if the states are not listed. Each jump compiles the game on the states that were
# reached.
MAX_SIMULATED_JUMPS = 10_000

# The most bytes in a saved file's header, which holds its names and ids. This allows ten million markets with long ids.
MAX_HEADER_BYTES = 500_000_000

# The most edges that `Network.within` makes, which keeps a mistaken radius from exhausting the memory.
MAX_EDGES = 20_000_000
