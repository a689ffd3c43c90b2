"""Run the Python blocks of Markdown pages, each page in a namespace of its own.

A text block that follows a Python block is what that prints, and must still be so.
"""

import argparse
import contextlib
import io
import re
import shutil
import sys
import warnings
from pathlib import Path

BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```(\n\n```text\n(?P<output>.*?)^```)?", re.DOTALL | re.MULTILINE)
FIGURE = re.compile(r"\]\((figures/[\w-]+\.png)\)")


def run(page: Path, store: bool) -> None:
    """Run a page. If asked to `store`, rewrite its outputs and its figures in place of checking them."""
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}

    def run_block(block: re.Match[str]) -> str:
        # The padding makes a traceback's line numbers the page's.
        code = compile("\n" * text.count("\n", 0, block.start("code")) + block["code"], str(page), "exec")
        if block["output"] is None:
            exec(code, namespace)
            return block[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, namespace)
        if not store and printed.getvalue().split() != block["output"].split():
            raise SystemExit(f"{page} shows\n{block['output']}but its code prints\n{printed.getvalue()}")
        return f"```python\n{block['code']}```\n\n```text\n{printed.getvalue()}```"

    rewritten = BLOCK.sub(run_block, text)
    if store:
        page.write_text(rewritten, encoding="utf-8")
        for figure in FIGURE.findall(text):
            shutil.copy(Path(figure).name, page.parent / figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    parser.add_argument("--quick", action="store_true", help="take few draws and replicates")
    parser.add_argument("--store", action="store_true", help="rewrite the pages' outputs and figures")
    arguments = parser.parse_args()
    if arguments.quick:
        from quick import shorten

        shorten()
    warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}", file=sys.stderr)
    for page in arguments.pages:
        run(page, arguments.store)
