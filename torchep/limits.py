"""Size limits. They lie well above real use and turn a wrong input into a quick, clear error."""

MAX_TAPS = 1024
MAX_BRANCHES = 64
MAX_CONSTELLATION_POINTS = 4096
MAX_ROUNDS = 1000
MAX_INNER_ITERATIONS = 1000
MAX_DECODER_ITERATIONS = 100_000
MAX_TRELLIS_STATES = 4096
MAX_TRELLIS_NODES = 2**24  # states times symbols in one frame
