"""Gaussian equalizers: each symbol's extrinsic mean and variance, given the other sites."""
