"""A packed R-tree, as the three tables in which SQLite keeps one.

Adding boxes one by one takes longer than writing their rows. Here they are sorted into tiles
(Leutenegger, Lopez and Edgington 1997). SQLite then searches and edits the tree as its own.
"""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from geohmm._types import Floats, Integers
from geohmm.io.gis.shapes import as_binary

_CELL = np.dtype([("number", ">i8"), ("box", ">f4", 4)])  # west, east, south, north
_HEADER_BYTES = 4
_ROOT = 1

Boxes = NDArray[np.float32]


class PackedTree(NamedTuple):
    """The rows of the tables with these endings, each in the order of its first column."""

    node: pa.Table
    rowid: pa.Table
    parent: pa.Table


def packed_tree(ids: Integers, bounds: Floats, node_bytes: int) -> PackedTree:
    """The tree of one or more features of rising `ids`, with their west, south, east and north."""
    size = (node_bytes - _HEADER_BYTES) // _CELL.itemsize
    numbers, boxes = ids, _rounded_outward(bounds)
    nodes: list[pa.Table] = []
    owners: list[pa.Table] = []
    while not nodes or len(numbers) > 1:
        order, count = _in_tiles(boxes, size), math.ceil(len(numbers) / size)
        first = _ROOT if count == 1 else _ROOT + 1 + sum(map(len, nodes))
        own, owner = first + np.arange(count), np.empty(len(order), np.int64)
        owner[order] = first + np.arange(len(order)) // size
        owners.append(pa.table({"child": numbers, "node": owner}))
        boxes = boxes.take(order, axis=0)
        data = _nodes(numbers[order], boxes, node_bytes, depth=len(nodes) * (count == 1))
        nodes.append(pa.table({"node": own, "data": data}))
        numbers, boxes = own, _around(boxes, np.arange(0, len(boxes), size))
    parents = pa.concat_tables([owners[0][:0], *owners[1:]])
    return PackedTree(pa.concat_tables([nodes[-1], *nodes[:-1]]), owners[0], parents)


def _rounded_outward(bounds: Floats) -> Boxes:
    boxes = np.empty(bounds.shape, np.float32)
    for place, (side, away) in enumerate([(0, -1), (2, 1), (1, -1), (3, 1)]):
        with np.errstate(over="ignore"):
            near = bounds[:, side].astype(np.float32)
        inside = near > bounds[:, side] if away < 0 else near < bounds[:, side]
        boxes[:, place] = np.where(inside, np.nextafter(near, np.float32(away * np.inf)), near)
    return boxes


def _in_tiles(boxes: Boxes, size: int) -> Integers:
    """In strips from west to east, and within each from south to north."""
    order, south = np.argsort(boxes[:, 0]), boxes[:, 2].copy()
    length = size * math.ceil(math.sqrt(len(boxes) / size))
    for start in range(0, len(order), length):
        strip = order[start : start + length]
        strip[:] = strip[np.argsort(south[strip])]
    return order


def _around(boxes: Boxes, starts: Integers) -> Boxes:
    extremes = enumerate([np.minimum, np.maximum] * 2)
    return np.column_stack([extreme.reduceat(boxes[:, k], starts) for k, extreme in extremes])


def _nodes(numbers: Integers, boxes: Boxes, node_bytes: int, depth: int) -> pa.Array:
    """Full nodes, but for the last. Only the root states a depth."""
    size = (node_bytes - _HEADER_BYTES) // _CELL.itemsize
    count = math.ceil(len(numbers) / size)
    cells = np.zeros(count * size, _CELL)
    cells["number"][: len(numbers)], cells["box"][: len(numbers)] = numbers, boxes
    spare = f"V{(node_bytes - _HEADER_BYTES) % _CELL.itemsize}"
    nodes = np.zeros(
        count, [("depth", ">u2"), ("filled", ">u2"), ("cells", _CELL, size), ("", spare)]
    )
    nodes["depth"], nodes["cells"] = depth, cells.reshape(count, size)
    nodes["filled"] = np.minimum(len(numbers) - size * np.arange(count), size)
    return as_binary(nodes)
