"""The built-in receivers. Each module here registers its own, and is found without a list."""
