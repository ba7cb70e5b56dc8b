"""A kernel with its loops written out: it is run on symbols, and what it computed becomes a kernel without branches.

What the model makes zero or one drops out on the way, and so does all that no result needs. A test such as `x != 0`
is decided by structure: it holds unless x is the number 0.
"""
