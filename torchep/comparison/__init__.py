"""Simulation and training runs side by side. Nothing here needs Lightning."""
