"""The stated limits on the size of an input. The manual's table of limits gives each one, with its reason."""

MAX_CALENDAR_CHANGES = 20_000  # on one market's path: every day for fifty years
MAX_EXPECTATIONS = 3_000_000  # the stretches of time that firms expect, over all paths and after every surprise
MAX_PARAMETERS = 1_000  # a covariance needs their square, and a fit takes time in their cube
MAX_PATH_TIMES = 100_000
MAX_DATED_PATH_TIMES = 10_000  # along a calendar, markets are carried from each time to the next
MAX_SIMULATED_PATH_TIMES = 1_000  # where states are not listed, every simulated path is read at each
MAX_SIMULATED_JUMPS = 10_000  # on one such path; each jump compiles the game on the states that were reached
MAX_HEADER_BYTES = 500_000_000  # of a saved file's names and ids: ten million markets with long ids
