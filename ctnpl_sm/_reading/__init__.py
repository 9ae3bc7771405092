"""The one reader each for tables, ids and levels. Games, equilibria and panels all take users' tables through them.

Text is parsed once for each distinct value, and is never evaluated.
"""
