import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.games.test_game import machine
from tests.samples import DUOPOLY, discrete_duopoly, duopoly


def test_a_labelled_matrix_is_aligned_by_level():
    matrix = pd.DataFrame([[0.8, 0.2], [0.3, 0.7]], index=[2, 1], columns=["2", "1"])
    game = ct.DiscreteTimeGame(duopoly(), 0.95, {"size": matrix})
    pd.testing.assert_frame_equal(ct.solve(game, DUOPOLY).ccp, ct.solve(discrete_duopoly(), DUOPOLY).ccp)


def test_estimated_rates_are_left_behind():
    game = ct.DiscreteTimeGame(duopoly(move_rate=ct.Rate("lam", 1.0)), transitions={"size": np.eye(2)})
    assert game.param_names == list(DUOPOLY)


def exclusive():
    states = ct.state_space(a=[0, 1], b=[0, 1]).query("a + b < 2")
    return ct.Game(states, ["a", "b"], {"x": "a"}, [ct.Action("flip", lambda s, player: {player: 1 - s[player]})])


@pytest.mark.parametrize(
    ("game", "options", "message"),
    [
        (machine, {"transitions": {"x": np.eye(4)}}, "Both nature and player 'p' move column 'x'"),
        (lambda: machine(players=["p", "q"], nature=[]), {}, "Both player 'p' and player 'q'"),
        (exclusive, {}, "lead out of the state table"),
        (duopoly, {}, "Nature moves 'size'"),
        (duopoly, {"transitions": {"size": [[9, 1], [1, 9]]}}, "row totals"),
        (duopoly, {"transitions": {"size": np.eye(3)}}, "2 levels"),
        (duopoly, {"transitions": {"size": np.eye(2)}, "discount_factor": 1.0}, "between 0 and 1"),
        (lambda: ct.entry_exit_game([f"f{i}" for i in range(12)], profit="1"), {}, "combinations"),
    ],
)
def test_what_has_no_discrete_time_reading_is_refused(game, options, message):
    with pytest.raises(ct.SpecificationError, match=message):
        ct.DiscreteTimeGame(game(), **options)
