"""Keeping what XLA compiled on disk, so that a notebook that is run again compiles nothing.

A program here takes its arrays as arguments. So a file holds the model's form, the arrays' shapes and scalars such as
the priors' scales and centres, and no row of the data.

JAX's own cache is not used, since it is one setting for the whole process, and so the user's.
"""

import hashlib
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import joblib
from llvmlite.binding import get_host_cpu_features

from bayesclust._quiet import quiet_import
from bayesclust._types import Tensor
from bayesclust.bayes.tensors import pytensor

with quiet_import():
    import jax
    import jaxlib
    from jax.experimental import serialize_executable

# Beyond this size, the programs that were used longest ago are deleted. One takes about half a megabyte.
MOST_BYTES = "200M"

# Sets of XLA's options, in order of preference.
OptionChoices: TypeAlias = Sequence[Mapping[str, str | bool]]


def with_first_known(lowered: "jax.stages.Lowered", choices: OptionChoices) -> "jax.stages.Compiled":
    """Compile with the first options that XLA takes. It renames them between releases, and they change only speed."""
    for options in choices:
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(dict(options))
    return lowered.compile()


def _folder() -> Path:
    return Path(pytensor.config.compiledir) / "bayesclust"


def _serialised(key: str, lowered: "jax.stages.Lowered", choices: OptionChoices) -> bytes:
    return serialize_executable.serialize(with_first_known(lowered, choices))[0]


def from_disk(lowered: "jax.stages.Lowered", choices: OptionChoices, device: Tensor) -> "jax.stages.Compiled":
    """Return the compiled program, which is read from PyTensor's cache folder if it has been compiled before."""
    # Machines that share a home folder may not share a processor's instructions.
    compiler = [jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS"), get_host_cpu_features().flatten()]
    key = hashlib.sha256(f"{compiler} {lowered.as_text()}".encode()).hexdigest()
    memory = joblib.Memory(_folder(), verbose=0)
    program = memory.cache(_serialised, ignore=["lowered"])(key, lowered, choices)
    memory.reduce_size(bytes_limit=MOST_BYTES)
    return serialize_executable.deserialize_and_load(
        program, lowered.in_tree, lowered.out_tree, backend=device.client, execution_devices=[device]
    )
