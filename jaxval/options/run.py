"""How a long run is carried out. None of these options changes a result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jaxval.options.declaring import Options, integer, one_of, option, switch, text


def _address_or_client(value: Any) -> Any:
    if hasattr(value, "scheduler_info"):  # a Dask client or cluster
        return value
    if not isinstance(value, str):
        raise ValueError('give an address such as "tcp://host:8786", or a Dask client.')
    return text(value)


@dataclass(frozen=True)
class Running(Options):
    workers: int | None = option(
        None, integer(1, 1024), "Threads that run batches. Default: one a core. An accelerator takes one at most."
    )
    device: str | None = option(None, one_of("cpu", "gpu", "tpu"), "Where to compute. Default: JAX's choice.")
    scheduler: Any = option(None, _address_or_client, "Run batches on this Dask scheduler.", "ADDRESS")
    batch_size: int | None = option(None, integer(1, 65536), "Items computed at once. Default: to suit the device.")
    checkpoint: str | None = option(
        None, text, "Folder for finished batches, to resume from. Default: inside --out.", "DIR"
    )
    quiet: bool = option(False, switch, "Show no progress bar.")
