from symobs.core.method import Method, Option
from symobs.core.options import DISCRETISE, GAIN, LINEARISE

ERROR_MATRIX = Option(
    "error_matrix", "matrix", "the F of the general observer, T A - F T = L C", "MATRIX", fixes_poles=True
)
METHOD = Method(
    "luenberger",
    "a gain that places the poles of a linear model's error",
    lambda found: found.linear is not None and found.linear.is_detectable,
    options=(LINEARISE, DISCRETISE, GAIN, ERROR_MATRIX),
    needs=("linear model",),
    rank=70,
    place=40,
)
