"""Numba kernels: arrays in, arrays out. `torchep.backend` decides when they run."""
