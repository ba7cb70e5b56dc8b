from __future__ import annotations

from typing import TYPE_CHECKING

from symobs.core.method import Method, Option

if TYPE_CHECKING:
    from symobs.core.check import Findings


def applies(found: Findings) -> bool:
    from symobs.analysis.triangular import observability_map
    from symobs.model.system import with_values_substituted

    system = found.system
    return observability_map(with_values_substituted(system) if system.values else system).obstacle is None


METHOD = Method(
    "high-gain",
    "convergence in a region, by a gain that outweighs the nonlinear terms",
    applies,
    options=(Option("theta", "matrix", "the factor on the poles (default: found by trial)", "X", role="θ"),),
    needs=("continuous outputs", "observability"),
    rank=80,
    place=100,
)
