"""Known symbols in a frame, and the estimation of the channel from them and from the data."""
