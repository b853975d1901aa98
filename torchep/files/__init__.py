"""Reading users' files and writing ours. Importing this package loads no numerical library."""
