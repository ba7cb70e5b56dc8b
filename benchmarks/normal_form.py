"""Time `symobs.check` beside the textbook bracket test in plain sympy, on disguised polynomial systems.

    python benchmarks/normal_form.py [--sizes 4 6 8 10 12] [--seeds 3] [--peer-limit 120]

Each measurement has a process of its own, and follows a warm-up on another system.
"""

import argparse
import itertools
import multiprocessing
import random
import resource
import statistics
import time

import sympy as sp

import symobs


def disguised_system(family, size, seed):
    """A one-output normal form after z_i = x_i + c x_j x_k, with j, k < i.

    "light" has k = 1 and a square of y in two equations. "dense" has any k, and a square in every equation.
    """
    generator, x, is_dense = random.Random(seed), sp.symbols(f"x1:{size + 1}"), family == "dense"
    z, f = [x[0]], []
    for i in range(1, size):
        j, k = generator.randrange(i), generator.randrange(i) if is_dense else 0
        z.append(x[i] + generator.choice([-2, -1, 1, 2]) * x[j] * x[k])
    for i, following in enumerate([*z[1:], 0]):
        square = generator.choice([-1, 1]) * z[0] ** 2 if is_dense or i >= size - 2 else 0
        rate = following + generator.randint(-3, 3) * z[0] + square
        f.append(sp.expand(rate - sum(z[i].diff(x[j]) * f[j] for j in range(i))))
    return x, f, z[0]


def with_symobs(x, f, h):
    """Everything that `check` does: observability, the conditions, T and γ, their check, and the derivation."""
    return symobs.check(symobs.System(x, f, [h]), time_limit=None).normal_form.verdict == "yes"


def with_sympy(x, f, h):
    """The conditions alone: Q, τ = Q⁻¹ e_n, the fields ad^k τ, and their brackets."""
    import symbtools

    x, f, derivatives = sp.Matrix(x), sp.Matrix(f), [h]
    for _ in x[1:]:
        derivatives.append(sp.cancel(symbtools.lie_deriv(derivatives[-1], f, x)))
    last = sp.eye(len(x))[:, -1]
    fields = [sp.Matrix(derivatives).jacobian(x).LUsolve(last).applyfunc(sp.cancel)]
    for _ in x[1:]:
        fields.append(symbtools.lie_bracket(-f, fields[-1], x).applyfunc(sp.cancel))
    brackets = (symbtools.lie_bracket(a, b, x).applyfunc(sp.cancel) for a, b in itertools.combinations(fields, 2))
    return all(bracket.is_zero_matrix for bracket in brackets)


def _measure(route, family, size, seed):
    route(*disguised_system(family, 3, seed=-1))
    problem = disguised_system(family, size, seed)
    sp.core.cache.clear_cache()
    start = time.perf_counter()
    if not route(*problem):
        raise RuntimeError(f"{route.__name__} missed the normal form for n = {size}, seed {seed}")
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(route, family, size, seed, limit):
    """Seconds and peak megabytes. A run that is cut off counts as `limit` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_measure, (route, family, size, seed)).get(limit + 5)
        except multiprocessing.TimeoutError:
            return limit, float("nan")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[4, 6, 8, 10, 12])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-limit", type=float, default=120)
    options = parser.parse_args()
    print("| family | n | symobs, s | sympy, s | ratio | lowest ratio | symobs, MB |\n" + "| --- " * 7 + "|")
    for family, size in itertools.product(("light", "dense"), options.sizes):
        seeds, mean = range(options.seeds), statistics.geometric_mean
        ours, memory = zip(*(measure(with_symobs, family, size, seed, 600) for seed in seeds), strict=True)
        theirs = [measure(with_sympy, family, size, seed, options.peer_limit)[0] for seed in seeds]
        ratios = [peer / own for peer, own in zip(theirs, ours, strict=True)]
        bound = "> " if options.peer_limit in theirs else ""
        cells = f"{mean(ours):.3f} | {bound}{mean(theirs):.2f} | {bound}{mean(ratios):.0f} | {min(ratios):.0f}"
        print(f"| {family} | {size} | {cells} | {max(memory):.0f} |", flush=True)


if __name__ == "__main__":
    main()
