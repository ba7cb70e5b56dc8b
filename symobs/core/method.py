"""What a method declares. The command line reads this to build --help, so nothing heavy is imported here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    from symobs.core.check import Findings
    from symobs.core.forms import FormVerdict
    from symobs.core.request import Task
    from symobs.model.system import System

Need = Literal[
    "normal forms", "linear model", "continuous outputs", "outputs at every step", "sampled outputs", "observability"
]


class Option(NamedTuple):
    """A keyword of `symobs.design`, and the flag of the same name with - for _.

    Its `kind` says how a value is checked. An "integer" or a "number" is finite and not negative. A "matrix" is a list,
    an array, a sympy matrix or text, and may also be one of the `choices`. "orders" are one whole number for each
    output. The design itself checks a "text".
    """

    name: str
    kind: Literal["switch", "integer", "number", "choice", "matrix", "complex matrix", "orders", "text"]
    help: str
    metavar: str = ""
    choices: tuple[str, ...] = ()
    # What messages call a matrix, if not by the option's name.
    role: str = ""
    other_flags: tuple[str, ...] = ()
    # The flag that sets a switch to False, and its help. A switch without one is either True or not given.
    opposite: tuple[str, str] | None = None
    # Whether it fixes the poles, so that none may be given.
    fixes_poles: bool = False
    # Whether "auto" keeps to the methods that take it.
    narrows_auto: bool = True
    # In the command `compare`, each use of the flag "adds" an observer, or it holds for "all". Any other word means
    # that it holds for the observers that were added with that word.
    in_compare: str | None = None


class Method(NamedTuple):
    """`name` is that of its folder, with - for _. The folder's design.py has `design(task)`, which returns the
    observer.

    `applies` says whether `check` lists the method. "auto" tries the methods by rising `rank`, among those that `suit`
    the request, and never one without a rank. Lists of methods go by rising `place`.

    What it `needs` is seen to before its design is called:

    - "normal forms": the check is run first, so that it keeps what it found when time runs out.
    - "linear model": "auto" tries one such method, and only for a model that is linear or is to be linearised.
    - "continuous outputs": "auto" passes it over for a discrete or a sampled model.
    - "outputs at every step": "auto" passes it over for a sampled model.
    - "sampled outputs": an option that it shares with another method chooses it for such a model alone.
    - "observability": "auto" refuses a model that is not observable, and `check` tests the method only on demand.
    """

    name: str
    summary: str
    applies: Callable[[Findings], bool]
    options: tuple[Option, ...] = ()
    needs: tuple[Need, ...] = ()
    rank: int | None = None
    suits: Callable[[Task], bool] = lambda task: True
    place: int = 1000
    # Whether its gain follows from Q and R. It then takes no poles, and a report's run has the model's noise.
    is_filter: bool = False
    # The options with which the command `compare` designs it.
    for_comparison: Mapping[str, Any] = {}
    # Checks the options together, and returns them with those that the method implies.
    completed: Callable[[dict[str, Any], System], dict[str, Any]] = lambda options, system: options
    # The rank at which "auto" tries it again, for a weaker result than it asks of the first try.
    second_rank: int | None = None
    # Whether it takes poles. Where some are given, "auto" tries such a method before the others.
    places_poles: bool = True
    # Its row in a check's table of forms, for a form that the check does not test in any case.
    form: Callable[[Findings], FormVerdict] | None = None

    def takes(self, option: str) -> bool:
        return any(own.name == option for own in self.options)
