"""Size limits. They lie well above real use and turn a wrong input into a quick, clear error."""

MAX_TAPS = 1024
MAX_BRANCHES = 64
MAX_CONSTELLATION_POINTS = 4096
MAX_ROUNDS = 1000
MAX_INNER_ITERATIONS = 1000
MAX_DECODER_ITERATIONS = 100_000
MAX_TRELLIS_STATES = 4096
MAX_TRELLIS_NODES = 2**24  # states times symbols in one frame

MAX_CODE_LENGTH = 2**18  # columns of a parity-check matrix, and rows too
MAX_CODE_EDGES = 2**23  # ones in a parity-check matrix
MAX_ENCODER_CORE = 8192  # checks that back substitution leaves to a dense solve

MAX_TEXT_BYTES = 2**27  # a configuration or a code
MAX_TABLE_BYTES = 2**31  # a signal written as text
MAX_LOADED_BYTES = 2**32  # an array that cannot be memory-mapped
MAX_SAMPLES = 2**36

MAX_SAMPLES_PER_SYMBOL = 32
MAX_WHITENING_ORDER = 64
