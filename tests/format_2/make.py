"""Saved results of format 2. Each is a pinned result of format 1 saved again, so its answers are that one's.

The files are a promise: never write them again. They pin the layout, the checksum, and the key that unlocks a file.
"""

from pathlib import Path

from released import current

HERE = Path(__file__).parent
# Each result, and whether it is saved with its data.
SAVED = {
    "robust-constant-bootstrap": False,
    "mixed-visits-posterior": False,
    "mixture-efron-fit": False,
    "joint-ordinal-fit": False,
    "mixture-firth-fit": True,
}

if __name__ == "__main__":
    for name, data in SAVED.items():
        if not (HERE / f"{name}.nc").exists():
            current.restored(name).save(HERE / f"{name}.nc", data=data)
