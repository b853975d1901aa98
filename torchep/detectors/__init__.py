"""Detectors: one round of the turbo loop, from samples and priors to extrinsic LLRs."""
