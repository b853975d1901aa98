"""Stage 5: running a receiver along the recording, and judging what it says."""
