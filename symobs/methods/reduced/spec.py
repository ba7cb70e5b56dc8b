from symobs.core.method import Method
from symobs.core.options import DISCRETISE, LINEARISE

METHOD = Method(
    "reduced",
    "placed poles for a linear model, with as few states as the outputs allow",
    lambda found: found.linear is not None and found.linear.is_detectable and found.linear.has_unmeasured_states,
    options=(LINEARISE, DISCRETISE),
    needs=("linear model",),
    place=50,
)
