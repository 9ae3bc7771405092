"""The one way from a specification to arrays."""

from collections.abc import Callable

from ctnpl_sm.games.arrays.compiled import Compiled
from ctnpl_sm.games.compiling.compiler import Compiler
from ctnpl_sm.games.compiling.counts import CountCompiler
from ctnpl_sm.games.compiling.formulas import Designs
from ctnpl_sm.games.copying import copied
from ctnpl_sm.games.specification import Specification
from ctnpl_sm.games.states.table import StateTable


def compile_game(
    specification: Specification, table: StateTable, designs: Designs | None = None
) -> tuple[Compiled, Designs]:
    """Run a specification's functions and formulas on a table of states.

    Also give the centres and levels that its formulas learned. With those of an earlier table as `designs`, the
    parameters keep the meaning that they had there.
    """
    compiler = (CountCompiler if specification.kinds else Compiler)(specification, table, designs)
    return compiler.compile(), compiler.learned.designs


def compile_and_keep(
    specification: Specification, table: StateTable
) -> tuple[Compiled, Callable[[StateTable], Compiled]]:
    """Compile a game, and give a function that compiles a copy of its specification on any other table."""
    kept = copied(specification)
    compiled, designs = compile_game(specification, table)
    return compiled, lambda other: compile_game(kept, other, designs)[0]
