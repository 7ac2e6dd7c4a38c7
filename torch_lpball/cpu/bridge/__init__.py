"""The one package that hands tensors to the kernels. `core.backend.on_kernels` is the way in.

Its functions return None for what they have no kernel for, and plain torch then takes over.
"""
