"""Stage 6: the output file, the report, the picture and the error rates."""
