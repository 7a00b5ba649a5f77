"""Every routine of scipy.sparse.csgraph, for graphs with any type of index. SciPy loads on first use.

Before SciPy 1.17.1 some of them refuse 64-bit indices, which a sparse array made from NumPy's integers has.
"""

from collections.abc import Callable
from typing import Any


def __getattr__(name: str) -> Callable[..., Any]:
    if name.startswith("_"):
        raise AttributeError(name)
    from scipy import sparse
    from scipy.sparse import csgraph

    routine = getattr(csgraph, name)

    def with_short_indices(graph: Any, *arguments: Any, **keywords: Any) -> Any:
        if sparse.issparse(graph):
            graph = sparse.csr_array(graph)
            if max(graph.nnz, *graph.shape) < 2**31:
                graph.indices, graph.indptr = graph.indices.astype("i4"), graph.indptr.astype("i4")
                graph.data = graph.data.copy()  # a routine may sort them along with the indices
        return routine(graph, *arguments, **keywords)

    return with_short_indices
