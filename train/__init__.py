"""Training studies. Run one from the repository's root, as in `python -m train.equalizers`."""
