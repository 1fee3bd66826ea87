"""Run the Python blocks of one page, and record what each prints, returns and draws.

    python docs/_extensions/run_page.py docs/tutorial.md

As in a notebook, the blocks share a namespace and the value of a block's last line is shown. Any warning is an error,
unless the block has the comment `# warns`. Afterwards the page's function in tests/manual_claims.py checks its results.
"""

import ast
import contextlib
import gc
import hashlib
import inspect
import io
import json
import re
import runpy
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
# Sharp on a dense screen. The style sheet shows figures at two thirds of this size.
DOTS_PER_INCH = 144

# A kind ("text", "html" or "figure") and its content. A figure's content is the name of its file.
Output = tuple[str, str]


def folder_of(page: Path) -> Path:
    """Where a page's results are kept."""
    return DOCS / "_results" / page.relative_to(DOCS).with_suffix("")


def claims_of(page: Path) -> Callable[..., None] | None:
    """The function that checks a page's results, if it has one."""
    return runpy.run_path(str(ROOT / "tests" / "manual_claims.py")).get(page.stem.replace("-", "_"))


def digest_of(page: Path) -> str:
    """A hash of a page's code and claims, so that rewording its prose runs nothing again."""
    blocks = PYTHON_BLOCK.findall(page.read_text("utf-8"))
    claims = claims_of(page)
    return hashlib.sha256(repr((blocks, claims and inspect.getsource(claims))).encode()).hexdigest()


def library_digest() -> str:
    """A hash of jaxepi's source."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(ROOT.glob("jaxepi/**/*.py")))).hexdigest()


def evaluate(code: str, filename: str, namespace: dict[str, Any]) -> Any:
    """Run `code`, and return the value of its last statement if that is an expression."""
    tree = ast.parse(code, filename)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, filename, "exec"), namespace)
    return eval(compile(ast.Expression(last.value), filename, "eval"), namespace) if last else None


def run_block(code: str, filename: str, namespace: dict[str, Any], stem: Path) -> list[Output]:
    """Run one block, and save its figures in files whose names begin with `stem`."""
    import matplotlib.pyplot as plt

    should_warn = "# warns" in code
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always" if should_warn else "error", category)
        # Pages run side by side, and JAX compiles afresh an entry that another is still writing.
        warnings.filterwarnings("ignore", "Error reading persistent compilation cache")
        value = evaluate(code, filename, namespace)
    messages = [
        f"{warning.category.__name__}: {warning.message}\n"
        for warning in caught
        if issubclass(warning.category, UserWarning | RuntimeWarning)
    ]
    if should_warn and not messages:
        raise AssertionError("A block has the comment `# warns`, but gave no warning.")

    text = "".join(messages) + printed.getvalue()
    html = value._repr_html_() if hasattr(value, "_repr_html_") else None
    is_drawing = type(value).__module__.startswith("matplotlib")
    if value is not None and not html and not is_drawing:
        text += repr(value)
    outputs = [("text", text.rstrip())] if text.strip() else []
    if html and not is_drawing:
        outputs.append(("html", html))
    for number in plt.get_fignums():
        path = stem.with_name(f"{stem.name}-{number}.png")
        plt.figure(number).savefig(path, dpi=DOTS_PER_INCH)
        outputs.append(("figure", path.name))
    plt.close("all")
    return outputs


def run_page(page: Path) -> None:
    """Run a page in an empty working folder, and write results.json only if all went well."""
    import matplotlib

    matplotlib.use("Agg")
    folder = folder_of(page)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    results: dict[str, Any] = {"page": digest_of(page), "library": library_digest(), "outputs": []}
    text = page.read_text("utf-8")
    namespace = {"__name__": "example"}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for index, block in enumerate(PYTHON_BLOCK.finditer(text)):
            # Blank lines in front make a traceback's line numbers those of the page.
            code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            results["outputs"].append(run_block(code, str(page), namespace, folder / f"{page.stem}-{index}"))
        if claims := claims_of(page):
            claims(*(namespace[name] for name in inspect.signature(claims).parameters))
    results["cpu_seconds"] = round(time.process_time())
    (folder / "results.json").write_text(json.dumps(results, indent=1), "utf-8")


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT))
    # Tracing makes millions of objects that live on, which the collector would search again and again.
    gc.set_threshold(100_000, 20, 100)
    run_page(Path(sys.argv[1]).resolve())
