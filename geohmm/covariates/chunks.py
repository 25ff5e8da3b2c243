"""Reading scattered cells of a large array, each chunk that holds one of them once."""

import sys
import threading
import uuid
from collections import OrderedDict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from geohmm.covariates.source import Integers

Chunk = tuple[int, ...]

CACHE_BYTES = 256 * 2**20
# The side of the tiles in which a file without chunks is read.
_TILE = 512


class Cells:
    """The cells of an xarray Variable that is in memory, lazily opened or backed by dask.

    With `cached`, whole chunks are kept, up to `CACHE_BYTES`, for many small reads.
    """

    def __init__(self, variable: Any, plane: tuple[str, str], cached: bool) -> None:
        self._variable = variable
        self._in_memory = variable.chunks is None and variable._in_memory
        self._cache: OrderedDict[Chunk, Any] | None = OrderedDict() if cached else None
        self._cached_bytes = 0
        self._edges = _chunk_edges(variable, plane)
        sizes = [np.diff(edges) for edges in self._edges]
        self._counts = tuple(len(size) for size in sizes)
        self._largest = tuple(int(size.max()) for size in sizes)
        self._chunk_of = [np.repeat(np.arange(len(size)), size) for size in sizes]

    def read(self, index: dict[str, Integers]) -> Any:
        """The stored numbers at positions along each dimension; 0 along one that is not named."""
        count = len(next(iter(index.values())))
        positions = [index.get(dim, np.zeros(1, dtype=int)) for dim in self._variable.dims]
        if self._in_memory:
            return self._variable.values[tuple(positions)]
        stored = np.empty(count, dtype=self._variable.dtype)
        groups = list(self._group(positions)) if count else []
        if self._cache is None:
            pickers = {chunk: partial(_pick, self._largest, at) for chunk, _, at in groups}
            picked: Any = self._compute(pickers, whole=False) if groups else []
        else:
            picked = (_pick(self._largest, at, self._cached(chunk)) for chunk, _, at in groups)
        for (_, rows, _), values in zip(groups, picked, strict=True):
            stored[rows] = values
        return stored

    def _group(self, positions: list[Integers]) -> Iterator[tuple[Chunk, Integers, Integers]]:
        """Each chunk that is touched, the entries that lie in it, and their offsets in it."""
        number: Any = 0
        offset: Any = 0
        for axis, at in enumerate(positions):
            chunk = self._chunk_of[axis][at]
            number = number * self._counts[axis] + chunk
            offset = offset * self._largest[axis] + (at - self._edges[axis][chunk])
        # NumPy sorts small integers by radix, and small offsets keep the graph small.
        number = number.astype(np.min_scalar_type(np.prod(self._counts)))
        offset = offset.astype(np.min_scalar_type(np.prod(self._largest)))
        order = np.argsort(number, kind="stable")
        ordered = number[order]
        starts = np.r_[0, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1]
        chunks = np.transpose(np.unravel_index(ordered[starts].astype(int), self._counts)).tolist()
        for chunk, start, stop in zip(chunks, starts, [*starts[1:], len(order)], strict=True):
            rows = order[start:stop]
            yield tuple(chunk), rows, offset[rows]

    def _cached(self, chunk: Chunk) -> Any:
        assert self._cache is not None
        if chunk not in self._cache:
            self._cache[chunk] = self._compute({chunk: np.asarray}, whole=True)[0]
            self._cached_bytes += self._cache[chunk].nbytes
            while self._cached_bytes > CACHE_BYTES and len(self._cache) > 1:
                self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes
        self._cache.move_to_end(chunk)
        return self._cache[chunk]

    def _compute(self, pickers: dict[Chunk, Any], whole: bool) -> list[Any]:
        """Apply a function to each of some chunks, in one dask graph with a task for each."""
        from dask.highlevelgraph import HighLevelGraph

        name = f"sample-{uuid.uuid4().hex}"
        keys: list[Any] = [(name, *chunk) for chunk in pickers]
        if self._variable.chunks is None:
            source = f"cube-{name}"
            graph: Any = {source: (partial(_identity, self._variable),)}
            for key, (chunk, picker) in zip(keys, pickers.items(), strict=True):
                graph[key] = (partial(_from_window, picker, self._window(chunk)), source)
        else:
            array = self._variable.data
            tasks: Any = {key: (pickers[key[1:]], (array.name, *key[1:])) for key in keys}
            graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])
            graph = array.__dask_optimize__(graph, keys)
        return list(_run(graph, keys, self._variable, serial=whole))

    def _window(self, chunk: Chunk) -> tuple[slice, ...]:
        spans = zip(self._edges, chunk, strict=True)
        return tuple(slice(int(edges[at]), int(edges[at + 1])) for edges, at in spans)


def _chunk_edges(variable: Any, plane: tuple[str, str]) -> list[Integers]:
    if variable.chunks is not None:
        return [np.cumsum((0, *sizes)) for sizes in variable.chunks]
    preferred = variable.encoding.get("preferred_chunks") or {}
    stored = variable.encoding.get("chunks") or variable.encoding.get("chunksizes")
    if set(preferred) - set(variable.dims) and stored and len(stored) == variable.ndim:
        preferred = dict(zip(variable.dims, stored, strict=True))  # the dimensions were renamed
    edges = []
    for dim, length in variable.sizes.items():
        size = preferred.get(dim, _TILE if dim in plane else 1)
        edges.append(np.r_[np.arange(0, length, np.max(size)), length])
    return edges


def _identity(value: Any) -> Any:
    return value


def _from_window(picker: Any, window: tuple[slice, ...], variable: Any) -> Any:
    return picker(variable[window].values)


def _pick(shape: Chunk, offsets: Integers, block: Any) -> Any:
    if isinstance(block, np.ma.MaskedArray):
        block = block.filled(np.nan) if block.dtype.kind == "f" else block.data
    if block.shape == shape and block.flags.c_contiguous:
        return block.take(offsets)
    return block[np.unravel_index(offsets.astype(np.intp), shape)]


def _run(graph: Any, keys: list[Any], variable: Any, serial: bool) -> Any:
    """Compute on the current scheduler, but inside a task on that task's own thread.

    A task that waited for others of its pool could wait for ever.
    """
    import dask.base
    import dask.local
    import dask.threaded

    distributed = sys.modules.get("distributed")
    on_worker = distributed is not None and _on_worker(distributed)
    if distributed and variable.chunks is not None and distributed.futures_of(variable.data):
        # A persisted cube lives on the cluster. A worker gives up its place while it waits.
        if not on_worker:
            return distributed.get_client().get(graph, keys)
        with distributed.worker_client() as client:
            return client.get(graph, keys)
    if serial or on_worker:
        return dask.local.get_sync(graph, keys)
    get = dask.base.get_scheduler() or dask.threaded.get
    on_cluster = distributed and isinstance(getattr(get, "__self__", None), distributed.Client)
    if not on_cluster and threading.current_thread() is not threading.main_thread():
        get = dask.local.get_sync
    return get(graph, keys)


def _on_worker(distributed: Any) -> bool:
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True
