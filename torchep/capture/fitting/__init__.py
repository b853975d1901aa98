"""Stage 3: taps and noise, by least squares on known or decided symbols."""
