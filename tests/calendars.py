"""Games along a calendar, and an entry game solved from its differential equations by a general solver."""

import itertools

import numpy as np
import pandas as pd
from scipy import integrate, optimize, special

import ctnpl_sm as ct

PROFIT = {"FC": "1", "RS": "pop", "RN": "-log_rivals", "TAX": "-tax"}
TRUTH = {"FC": 0.2, "RS": 0.6, "RN": 0.8, "TAX": 0.5, "EC": 2.0}
POP = pd.DataFrame({"time": [2010, 2011.5, 2013, 2017], "pop": [-0.5, 0.0, 1.0, 0.4]})
TAX = pd.DataFrame({"time": [2010, 2014], "tax": [0, 1]})


def growing(n_markets, n_paths=4):
    """Give each market one of a few paths of population, by year."""
    paths = (
        np.random.default_rng(0).normal(0.05, 0.3, (n_paths, 7)).cumsum(axis=1) + np.linspace(-1, 1, n_paths)[:, None]
    )
    index = pd.MultiIndex.from_product([range(n_markets), range(2010, 2017)], names=["market", "time"])
    return pd.DataFrame({"pop": paths[np.arange(n_markets) % n_paths].ravel()}, index).reset_index()


def taxed(pop=POP, tax=TAX, known=("always", "always"), firms="ab", **options):
    calendar = [
        ct.Calendar(pop, market="market" if "market" in pop else None, known=known[0]),
        ct.Calendar(tax, known=known[1]),
    ]
    if isinstance(firms, dict):
        return ct.anonymous_entry_game(firms, [], PROFIT, {"EC": "-1"}, calendar=calendar, **options)
    return ct.entry_exit_game(list(firms), [], PROFIT, {"EC": "-1"}, calendar=calendar, **options)


class ByODE:
    """The game of `taxed` on its common calendars, with none of the package's code."""

    def __init__(self, n_firms, known=(-np.inf, -np.inf), params=TRUTH, rho=0.05):
        self.known, self.params, self.rho = known, params, rho
        self.active = np.array(list(itertools.product([0, 1], repeat=n_firms)))
        self.flipped = np.arange(2**n_firms)[:, None] ^ (2 ** np.arange(n_firms)[::-1])
        self.dates = sorted({*POP["time"], *TAX["time"], *(x for x in known if np.isfinite(x))})

    def index(self, values):
        return values[self.flipped, np.arange(values.shape[1])] - values - self.params["EC"] * (1 - self.active)

    def generator(self, values):
        q = np.zeros((len(values),) * 2)
        q[np.arange(len(q))[:, None], self.flipped] = special.expit(self.index(values))
        return q - np.diag(q.sum(axis=1))

    def slope(self, flat, pop, tax):
        values, p = flat.reshape(self.active.shape), self.params
        rivals = self.active.sum(axis=1, keepdims=True) - self.active
        flow = self.active * (p["FC"] + p["RS"] * pop - p["RN"] * np.log1p(rivals) - p["TAX"] * tax)
        index = self.index(values)
        own = special.expit(index) * (index + p["EC"] * (1 - self.active))  # this part is in the log-sum
        drift = self.generator(values) @ values - own
        return (self.rho * values - flow - drift - np.logaddexp(0, index)).ravel()

    def expected(self, now, date):
        tables = zip((POP, TAX), self.known, strict=True)
        return [x[x["time"] <= (date if known <= now else now)].iloc[-1, 1] for x, known in tables]

    def values_from(self, now):
        """Give the values as a function of the date, from `now` until the next date at which anything changes."""
        dates = [now, *(date for date in self.dates if date > now)]
        last = optimize.root(self.slope, np.zeros(self.active.size), args=(*self.expected(now, np.inf),), tol=1e-13).x
        path = None
        for start, end in reversed(list(itertools.pairwise(dates))):
            row = self.expected(now, start)
            path = solve_ode(lambda t, v, row=row: self.slope(v, *row), end, start, last)
            last = path(start)
        return lambda date: (last if path is None else path(date)).reshape(self.active.shape)

    def ccp(self, date):
        return special.expit(self.index(self.values_from(date)(date)))

    def transition(self, start, end):
        size = len(self.active)
        matrix, cuts = np.eye(size), [start, *(date for date in self.dates if start < date < end), end]
        for low, high in itertools.pairwise(cuts):
            values = self.values_from(low)

            def forward(t, flat, values=values):
                return (flat.reshape(size, size) @ self.generator(values(t))).ravel()

            matrix = solve_ode(forward, low, high, matrix.ravel())(high).reshape(size, size)
        return matrix


def solve_ode(slope, start, end, initial):
    return integrate.solve_ivp(slope, (start, end), initial, "DOP853", dense_output=True, rtol=1e-10, atol=1e-11).sol


def moving(ccp):
    """Give each player's chance of its one available action."""
    return ccp.T.groupby(level="player", sort=False).sum().T.to_numpy()
