"""Projection that writes over its tensors: any number of balls at once, wherever they are stored.

Data is read in a few `passes`, which bring something small to the host. There the ranks combine
it, the pipeline solves it, and a last pass applies the answer where the data is.
"""

from .dtensor import project_sharded
from .measure import RowMeasures, measure_rows
from .pieces import Ball, NotFinite, zero_remainder
from .routes import check_finite, project_in_place
from .shards import is_sharded, local, shard_like

__all__ = [
    "Ball",
    "NotFinite",
    "RowMeasures",
    "check_finite",
    "is_sharded",
    "local",
    "measure_rows",
    "project_in_place",
    "project_sharded",
    "shard_like",
    "zero_remainder",
]
