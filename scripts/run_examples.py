"""Run the Python blocks of Markdown pages, each page in a namespace of its own."""

import argparse
import re
import sys
import warnings
from pathlib import Path

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    parser.add_argument("--quick", action="store_true", help="take few draws and replicates")
    arguments = parser.parse_args()
    if arguments.quick:
        from quick import shorten

        shorten()
    warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}", file=sys.stderr)
    for page in arguments.pages:
        text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
        for block in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            # The padding makes a traceback's line numbers the page's.
            exec(compile("\n" * text.count("\n", 0, block.start(1)) + block[1], str(page), "exec"), namespace)
