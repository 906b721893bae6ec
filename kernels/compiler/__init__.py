"""Numba's compiler, cut down to what the kernels need, so that a first start takes under half as long."""
