"""The classes and functions with which users write games."""

from ctnpl_sm.builders import catalog
from ctnpl_sm.builders.anonymous import AnonymousGame, game_of
from ctnpl_sm.builders.entry_games import anonymous_entry_game, entry_exit_game
from ctnpl_sm.builders.game import Game

__all__ = ["AnonymousGame", "Game", "anonymous_entry_game", "catalog", "entry_exit_game", "game_of"]
