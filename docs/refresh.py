"""Run the examples in the manual, and rewrite their printed output and figures.

    python docs/refresh.py [PAGE.md ...]

A page's ``python`` blocks run in order, in an empty folder. A ``text`` block straight after one
holds what it prints, and each PNG file that it saves goes to ``docs/figures``.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?:(?!^```).*\n)*)```\n(?P<shown>\n?```text\n(?:(?!^```).*\n)*```\n)?",
    re.MULTILINE,
)


def pages() -> list[Path]:
    """List the README and every page of the manual."""
    return [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]


def run(page: Path, folder: Path) -> str:
    """Run a page's examples in `folder`. Return its text with the output brought up to date."""
    matplotlib.use("Agg")
    from matplotlib import pyplot

    namespace: dict[str, object] = {"__name__": "__main__"}

    def rerun(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], str(page), "exec"), namespace)
        pyplot.close("all")
        if example["shown"] is None:
            return example[0]
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().rstrip().splitlines())
        return f"```python\n{example['code']}```\n\n```text\n{lines}```\n"

    text = page.read_text(encoding="utf-8")
    with contextlib.chdir(folder), matplotlib.rc_context({"savefig.dpi": 110}):
        return EXAMPLE.sub(rerun, text)


def refresh(page: Path) -> None:
    """Rewrite one page and its figures."""
    with tempfile.TemporaryDirectory() as folder:
        page.write_text(run(page, Path(folder)), encoding="utf-8")
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, DOCS / "figures")


if __name__ == "__main__":
    for one in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        refresh(one)
