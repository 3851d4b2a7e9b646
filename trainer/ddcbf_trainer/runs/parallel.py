"""Data-parallel training under torchrun. In a lone process all of this does nothing."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import distributed

from ddcbf_agent.support.errors import UserError, first_line
from ddcbf_trainer.runs.run import world_size


def usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.ones(1, dtype=torch.complex128, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise UserError(
            f"cannot use device {name!r} ({first_line(error)}); try --device cpu"
        ) from None
    return device


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    if world_size() == 1:
        yield
        return
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield
    finally:
        distributed.destroy_process_group()


def sum_over_processes(tensors: Iterable[torch.Tensor]) -> None:
    """Replaces each tensor by its sum over the processes."""
    if world_size() > 1:
        tensors = list(tensors)
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        distributed.all_reduce(flat)
        for tensor, total in zip(tensors, flat.split([t.numel() for t in tensors])):
            tensor.copy_(total.view_as(tensor))
