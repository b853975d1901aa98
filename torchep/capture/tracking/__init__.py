"""Stage 4: carrier, clock and gain along the recording."""
