"""Kernels in a small part of Python, run as they are or compiled by LLVM, with the same results."""
