"""LDPC codes: construction, encoding and decoding."""
