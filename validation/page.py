"""Writing tables into a page of the manual, between its markers."""

import re
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).parent.parent / "docs"


def markdown(table: pd.DataFrame) -> str:
    """Return a frame of ready-made cells as a Markdown table."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).fillna("").to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def fill(page: str, blocks: dict[str, pd.DataFrame | str]) -> None:
    """Replace what stands between ``<!-- name -->`` and the next ``<!-- end -->``, and print it."""
    path = DOCS / page
    for name, block in blocks.items():
        body = block if isinstance(block, str) else markdown(block)
        print(f"\n{name}\n{body}", flush=True)
        before, marker, after = path.read_text().partition(f"<!-- {name} -->")
        if not marker:
            raise LookupError(f"{page} has no place for {name!r}.")
        path.write_text(f"{before}{marker}\n\n{body}\n\n{after[re.search('<!-- end -->', after).start() :]}")
