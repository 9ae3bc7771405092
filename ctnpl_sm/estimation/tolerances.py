"""Every tolerance of the search, each with its reason. The manual's table is this file, and a test keeps them alike.

A *length* is a step's root mean square effect on the choice index and the log rates, so units never matter.
"""

# Maximising
EXACT = 1e-8  # The length of a step that ends a maximisation: the square root of rounding error.
NUMERICAL = 1e-6  # The same for a likelihood that a user has overridden, whose derivatives are central differences.
SHORT = 1e-3  # Over a shorter step the likelihood is quadratic, and its change is lost in rounding.
LONG = 2.0  # The first trust region, and the longest extrapolation: logit probabilities are not linear beyond it.
STALE = 1.5  # The length after which the information is computed afresh.
FLAT = 1e-6  # Information below which a direction is a plateau, so that the climb stops.
WEAK = 1e-4  # Information below which a parameter is not determined: its error in the index is 100.
RUNAWAY = 1e4  # A move rate so many times the rate of moves is infinite; a discount rate so far below its start is 0.
FAST = 30.0  # A hidden rate so many times that of the moves seen is noise, and a trial's hazard thrice that is absurd.
CERTAIN = 15.0  # The log odds at which a choice is certain, or a first row makes a type so.
# Solving for the NPL fixed point
ENOUGH = 5e-4  # The change that ends a run by default, in units of 1 / √(moves seen), about the best standard error.
DRAWN = 0.03  # The same for a bootstrap draw of a large game: it adds under a thousandth to the draws' variance.
UNCHECKED = 0.3  # A scoring step of this length is taken without checking where it lands.
MEMORY = 8  # The iterations that Anderson's method combines.
PATIENCE = 15  # Iterations without progress, after which a run has stalled. Newton's method gets twice as many.
DRIFT = 0.03  # The length that outdates the information, once the residual stops falling.
LOOSE = 1e-6  # The accuracy of iterative solves far from the fixed point. It tightens with the residual.
SERIES = 1e-6  # The mean relative error allowed in the transitions' probabilities in a rough run.
SCORES = 1e-5  # The same in the scores behind standard errors, where errors do not add up over the sample.
PATH = 1e-5  # The relative error allowed in the equilibrium's derivative, for standard errors.
ROUGH = 3e-3  # The accuracy to which rival starts are run, since only the best is finished.
SAME = 0.1  # Log likelihoods that differ by less, after rough runs, are one peak.
PLATEAU = 1.0  # A climb that ends on a plateau outranks a peak only if its log likelihood is this much higher.
# Checking the branch of equilibria
STRONG = 0.5  # The r(Ψ_σ) from which equilibria may be several. In random games, wrong fixed points reached it.
CALM = 0.8  # The r(Ψ_σ) above which a fit is checked though it shows no sign of a wrong branch.
UNSTABLE = 0.9  # The same in a large game with hidden types; and for a warning, where a game is too large to check.
SLOPE = 0.3  # The gain that a scoring step on the full likelihood promises, from which that is such a sign.
HOME = 4.5  # The check is back at the estimate within this loss in log likelihood, to second order: three errors.
SMALL = 400  # Choice probabilities up to which the search also tries other move rates and further routes.
LARGE = 1_000  # Choice probabilities above which a loose rate, a plateau or a type's failure calls for no check.
BUDGET = 5e6  # The valuations that a check may make, times the choice probabilities: a few minutes of work at most.
NEAR = 0.01  # The residual in the index from which Newton's method stays on the penalty path's branch.
SETTLED = 0.02  # A gain in log likelihood that is not worth another step of the penalty path or of a profile.
LOSS = 2.0  # A loss in log likelihood, against a rival peak or the full maximum, that is worth a warning.
SHORTFALL = 8.0  # A loss in log likelihood that NPL's inefficiency cannot explain.
DOUBT = 0.05  # The p-value against unrestricted choice probabilities below which further routes are tried.
REJECTION = 1e-4  # The p-value below which the fit then warns of its branch.
# Time steps along a calendar
STEP_NPL = 0.05  # The error, in standard errors, that the steps may cause in NPL: far less than its gap from MLE.
STEP_MLE = 0.015  # The same for MLE on snapshots, where halving the steps cuts the error by four.
STEP_LLF = 0.05  # The error that the steps may cause in that fit's log likelihood.
# Games that are not listed
BASIS = 0.1  # The change, in standard errors, at which the basis and the margin stop growing. The next is smaller.
DAMPING = 0.3  # The weight of the best responses in new beliefs, where undamped ones swing between 0 and 1.
APPROXIMATE = 0.25  # The approximation error that is worth a warning: from there, 95% intervals cover under 94.3%.

# Intervals
CURVED = 0.1  # The error of a log rate, or the like for an exponent, from which Wald's interval covers too little.
FAR = 0.55  # The length of two errors of a payoff, times the turns in a gap, from which both its sides are probed.
LOPSIDED = 0.2  # The difference of the two falls there, over their sum: about the error of Wald's limits, in errors.
PROFILED = 5_000  # Choice probabilities up to which a fit then walks the profiles itself, and climbs may bend.
