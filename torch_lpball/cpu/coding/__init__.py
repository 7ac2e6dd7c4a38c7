"""The greedy start of sparse coding: one real signal at a time, on the Gram matrix."""
