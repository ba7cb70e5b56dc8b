"""The one way to set the precision of ball arithmetic, which flint keeps for the whole process."""

from __future__ import annotations

from contextlib import AbstractContextManager

from flint import ctx

from symobs.threads import changed

DOUBLE_BITS = 53


def working_precision(bits: int) -> AbstractContextManager[object]:
    """In `with working_precision(bits):`, balls have this many bits. All ball arithmetic belongs in such a block.

    Blocks nest, and threads take turns. Ctrl-C or a time limit restores the precision, and stops a thread that waits.
    Do not yield inside a block, and do not wait there for another thread.
    """
    return changed(ctx, "prec", bits)
