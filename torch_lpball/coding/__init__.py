"""Sparse coding, sparse recovery and dictionary learning over the lp ball.

The scikit-learn transformer is in `torch_lpball.coding.sklearn`, which needs the `sklearn` extra.
"""

from ._encode import sparse_code
from ._learn import learn_dictionary
from ._recover import recover

__all__ = ["learn_dictionary", "recover", "sparse_code"]
