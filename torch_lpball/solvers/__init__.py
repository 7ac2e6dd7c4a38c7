"""The method in plain torch, written to be read beside docs/algorithm.md. It is also the fallback.

For 0 < p < 1, read `entries` (one entry), `threshold` (the two candidate supports), `last_entry`,
and then, for weights or a box, `descent` and `branching`. `groups` lets a group in a box stand for
an entry in all of these. `irbp` is the paper's algorithm. All see `(rows, n)` CPU tensors only.
"""
