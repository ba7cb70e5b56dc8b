"""The options that several methods, or a method and a command, share."""

from symobs.core.method import Option

ORDERS = Option("orders", "orders", "the filters on each output, such as 1,0 (default: search)", "LIST")
MAX_FILTERS = Option("max_filters", "integer", "the most filters that the search tries", "N", narrows_auto=False)
LINEARISE = Option(
    "linearise",
    "switch",
    "design for the tangent at the model's 'at' point",
    other_flags=("--linearize",),
    in_compare="all",
)
DISCRETISE = Option(
    "discretise",
    "text",
    "sample the model every T, and design for that",
    "T",
    other_flags=("--discretize",),
    in_compare="all",
)
GAIN = Option("gain", "matrix", "your own gain, such as '[4; 3]'", "MATRIX", fixes_poles=True, in_compare="adds")
GAIN_WEIGHT = Option("gain_weight", "number", "minimise κ times ‖L‖ to this power", "W", in_compare="optimal")
ROUTE = Option(
    "route", "choice", "find the subspaces exactly, by null, range or sylvester", "R", ("null", "range", "sylvester")
)
RATE = Option("rate", "number", "the rate λ at which the error decays (default: on the plant's time scale)", "λ")
