"""Tensors in, a kernel, tensors out: what `backend.accelerated` attaches to the definitions."""
