from symobs.core.method import Method, Option
from symobs.core.options import DISCRETISE

UNKNOWN = Option("unknown", "text", "the parameters to estimate, with their first guesses", "a[=GUESS],b")
DRIFT = Option("drift", "number", "the unknown parameters' variance in unit time, over their squared guess", "D")
METHOD = Method(
    "ekf",
    "local convergence, by the Kalman filter of the tangent at the estimate",
    lambda found: True,
    options=(DISCRETISE, UNKNOWN, DRIFT),
    needs=("observability",),
    rank=90,
    place=110,
    is_filter=True,
    places_poles=False,
)
