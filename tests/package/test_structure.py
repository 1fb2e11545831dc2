"""The shape of the package: no import cycles, and few reaches into private members."""

import graphlib
import json
import subprocess
import sys
from pathlib import Path

import grimp

ROOT = Path(__file__).parents[2]


def test_no_module_imports_itself_by_any_way():
    """Imports under `TYPE_CHECKING` and inside functions count too."""
    graph = grimp.build_graph("aiokms", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "aiokms.present.queue" in imports["aiokms.present.output"]
    graphlib.TopologicalSorter(imports).prepare()


def test_few_objects_reach_into_another():
    ruff = [sys.executable, "-m", "ruff", "check", "--no-cache", "--output-format=json"]
    rules = ["--select=SLF001", "--ignore-noqa", "--exit-zero", "aiokms"]
    found = json.loads(subprocess.check_output([*ruff, *rules], cwd=ROOT))
    places = [f"{each['filename']}:{each['location']['row']}" for each in found]
    assert [place for place in places if "/aiokms/present/" in place] == []
    assert len(places) < 40, places
