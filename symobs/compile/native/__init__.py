"""Kernels: functions in a small part of Python, run as they are or compiled by LLVM, with the same results.

A kernel has floats, whole numbers, truth values and arrays. It may assign, branch, loop over a `range` or with `while`,
take a row or a slice, make an array with `np.zeros`, and call other kernels and `maths`. A name keeps the type of its
first value, and a name for an array is assigned once. Arguments that are known when compiling, such as sizes, flags and
functions, are built in, and the branches that they rule out are dropped. `lowering` describes the statements on whole
arrays, and `records` the two kinds of argument that have named parts.
"""
