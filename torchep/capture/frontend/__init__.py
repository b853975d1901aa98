"""Stage 1: from samples as recorded to a baseband that can be read at any instant."""
