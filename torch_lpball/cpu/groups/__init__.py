"""Groups in a box, for p <= 1. `solvers/groups.py` states the method, and its words are used here.

The kernels work in the problem's own units, with costs as shares of gamma. They decline a row whose
numbers could leave the range of a double, or that they cannot finish, and plain torch solves it.
"""
