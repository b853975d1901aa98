"""Stage 2: where the pilots are, in delay and frequency."""
