"""Finished work of a property, which checkpoints keep so that a restart need not repeat it."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from acecli.job.properties.context import Context


def saved_work(context: Context, name: str, *numbers: ArrayLike) -> dict[str, Any]:
    """A table to fill with plain JSON. It starts afresh if the deck's tolerance or any of the `numbers` has changed."""
    rounded = np.concatenate(numbers, axis=None).round(8) + 0.0
    task = f"{hashlib.sha256(rounded.tobytes()).hexdigest()[:16]} to {context.deck.problem.scf.tolerance:g}"
    if context.saved.get(name, {}).get("task") != task:
        context.saved[name] = {"task": task}
    table: dict[str, Any] = context.saved[name]
    return table
