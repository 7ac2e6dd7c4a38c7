"""What a device can hold, and moves between it and the host."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor


def widest_float(device: torch.device) -> torch.dtype:
    """float64 if the device has it, and else float32."""
    if device.type == "mps":  # Known beforehand, which a compiler needs: it makes no real tensor.
        return torch.float32
    if device.type != "cpu" and not torch.compiler.is_compiling():
        try:
            torch.empty(1, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return torch.float32
    return torch.float64


def host_of(values: Tensor) -> str:
    """Where the numbers that go with `values` are kept: the CPU, unless there are none."""
    return "meta" if values.is_meta else "cpu"


def to_host(values: Tensor) -> Tensor:
    return values if values.is_cpu else moved(values, host_of(values), values.dtype)


def moved(values: Tensor, device: torch.device | str, dtype: torch.dtype) -> Tensor:
    """`values.to(device, dtype)`, converted on the host, and without the copies of `expand`."""
    if values.is_cpu if device == "cpu" else values.device == torch.device(device):
        return values if values.dtype == dtype else values.to(dtype)
    once = values[tuple(slice(None if stride else 1) for stride in values.stride())]
    once = once.to(dtype).to(device) if values.is_cpu else once.to(device).to(dtype)
    return once.expand(values.shape)


def fetch(tables: dict[str, Tensor]) -> dict[str, Tensor]:
    """Bring tensors with the same number of rows to the host, with one wait for them all."""
    here = {name: t for name, t in tables.items() if t.is_cpu}
    away = {name: t for name, t in tables.items() if name not in here}
    parts = list(away.values())
    dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
    joined = parts[0] if len(parts) == 1 else torch.cat([part.to(dtype) for part in parts], 1)
    pieces = zip(
        away.items(), joined.cpu().split([part.shape[1] for part in parts], 1), strict=True
    )
    return here | {name: piece.to(part.dtype) for (name, part), piece in pieces}


def like_input(result: Tensor, original: Any) -> Any:
    """`result` as an array if `original` is one, or else as a tensor on its device."""
    if isinstance(original, np.ndarray):
        return result.numpy(force=True)
    if result.device == original.device:
        return result
    if result.dtype == torch.float64:
        result = result.to(widest_float(original.device))
    return result.to(original.device)
