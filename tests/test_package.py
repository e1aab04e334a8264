import ast
from pathlib import Path

import mgarchjax as mg

LAYERS = [
    "numerics",
    "data",
    "distributions",
    "models",
    "evaluation",
    "estimation",
    "backtest",
    "report",
    "cli",
]


def imported_layers(source):
    for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("mgarchjax."):
            yield node.module.split(".")[1]


def test_a_layer_imports_only_from_those_above_it():
    against = [
        (source.name, imported)
        for place, layer in enumerate(LAYERS)
        for source in (Path(mg.__file__).parent / layer).rglob("*.py")
        for imported in imported_layers(source)
        if imported in LAYERS[place + 1 :]
    ]
    assert against == []


def test_every_export_is_there_and_documented():
    manual = " ".join(
        page.read_text(encoding="utf-8") for page in Path(__file__).parent.parent.glob("docs/*.md")
    )
    assert [name for name in mg.__all__ if not getattr(mg, name).__doc__] == []
    assert [name for name in mg.__all__ if name not in manual] == []
