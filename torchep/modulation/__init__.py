"""Constellations: their points, mapping and soft demapping."""
