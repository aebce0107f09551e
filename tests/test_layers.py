"""Imports run one way, from the command line down to the arrays."""

import ast
import graphlib
import re
from pathlib import Path

import gpupricer as gp
from gpupricer.contracts import PAYOFFS
from gpupricer.models import MODELS

PACKAGE = Path(gp.__file__).parent
PUBLIC_CALLS = "market surface pricing risk simulation solution implied calibration fitting fx tridiagonal"
LAYERS = [
    *("base errors", "methods", "result", "tracing", "backends", "volatility", "marketdata", "trades", "dates"),
    *(
        "models",
        "contracts",
        "engines",
        "valuation",
        "quotes",
        PUBLIC_CALLS,
        "book",
        "plot",
        "__init__",
        "cli __main__",
    ),
]
BOOK_LAYERS = ["chain", "schema", "formats", "parse", "reports", "__init__ portfolio"]


def file_of(module):
    path = PACKAGE.parent.joinpath(*module.split("."))
    return next((each for each in (path.with_suffix(".py"), path / "__init__.py") if each.exists()), None)


def imports_of(path):
    """Those inside functions and those for type checking count too."""
    nodes = (node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom))
    own = (node for node in nodes if (node.module or "").startswith("gpupricer"))
    return {file_of(f"{node.module}.{name.name}") or file_of(node.module) for node in own for name in node.names}


IMPORTS = {path: imports_of(path) for path in PACKAGE.rglob("*.py")}


def climbs(folder, layers):
    def layer(path):
        name = path.relative_to(folder).parts[0].removesuffix(".py")
        return next(k for k, names in enumerate(layers) if name in names.split())

    pairs = ((path, other) for path, others in IMPORTS.items() for other in others)
    inside = ((path, other) for path, other in pairs if folder in path.parents and folder in other.parents)
    return [
        f"{path.relative_to(PACKAGE)}: {other.relative_to(PACKAGE)}"
        for path, other in inside
        if layer(other) > layer(path)
    ]


def test_no_folder_imports_one_above_it():
    assert climbs(PACKAGE, LAYERS) + climbs(PACKAGE / "book", BOOK_LAYERS) == []


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_no_engine_imports_a_model_or_a_payoff_or_reads_its_fields():
    """Only the list of sample builds names some. `vol`, `fixings` and a digital's `cash` belong to no one model."""
    fields = {field.name for each in (*MODELS, *PAYOFFS) for field in each.fields} - {"vol", "fixings", "cash"}
    shared = {"interface", "mixed", "kinds", "jumps"}
    own = {
        path for name in ("models", "contracts") for path in (PACKAGE / name).glob("*.py") if path.stem not in shared
    }
    reads = re.compile(rf"""(trades|part|problems|asset)(\[|\.raw\()"({"|".join(fields)})\"""")
    engines = (PACKAGE / "engines").rglob("*.py")
    found = [path for path in engines if IMPORTS[path] & own or reads.search(path.read_text("utf-8"))]
    assert found == [PACKAGE / "engines/montecarlo/kernels.py"]
