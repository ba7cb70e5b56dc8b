from symobs.core.method import Method, Option
from symobs.core.options import GAIN, GAIN_WEIGHT, LINEARISE

FEEDBACK = Option(
    "feedback",
    "choice",
    "close the loop by a continuous or discrete cost, or none",
    "COST",
    ("continuous", "discrete", "none"),
)
START_UP = Option(
    "start_up",
    "switch",
    "use the first frame's rule (default: with feedback)",
    opposite=("--no-start-up", "do without it"),
)
METHOD = Method(
    "serial",
    "one step for each group of a linear model's sampled outputs",
    lambda found: found.linear is not None and found.linear.is_detectable_when_sampled,
    options=(LINEARISE, GAIN, GAIN_WEIGHT, FEEDBACK, START_UP),
    needs=("linear model", "sampled outputs"),
    rank=40,
    suits=lambda task: task.system.sampling is not None,
    place=80,
)
