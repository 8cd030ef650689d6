"""No module imports itself by way of others, even inside a function or only for its types."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def import_order(graph):
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    return list(TopologicalSorter(imports).static_order())


def test_the_modules_have_no_import_circle():
    graph = grimp.build_graph("jaxgibbs", cache_dir=None)
    assert len(import_order(graph)) == len(graph.modules)
    graph.add_import(importer="jaxgibbs.errors", imported="jaxgibbs.api.sampling")
    with pytest.raises(CycleError):
        import_order(graph)
