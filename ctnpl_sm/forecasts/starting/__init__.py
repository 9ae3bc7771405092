"""Where the markets of a forecast start, and which groups they are in."""
