"""A second device, emulated on the CPU. It refuses what a GPU refuses, and counts what it does.

with emulated_device(float64=False) as device, counted() as counts:
    torch.ones(3, device=device).sum().item()
"""

import contextlib
import dataclasses
import functools

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
NAME = "emulated"
FACTORIES = [aten.empty.memory_format, aten.empty_strided.default, aten.linspace.default]
FACTORIES += [aten.arange.default, aten.arange.start, aten.arange.start_step, aten.randperm.default]
FACTORIES += [aten.eye.default, aten.eye.m, aten.fft_fftfreq.default]
ALLOCATIONS = ("empty", "new_empty", "_unsafe_view", "lift_fresh")
TAKE_HOST_TENSORS = (aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# The host needs their values, or the size of their result.
WAITING = (aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten.bincount)
WAITING += (aten._unique2, aten.unique_dim, aten.unique_consecutive, aten._linalg_check_errors)
# CUDA refuses these under `torch.use_deterministic_algorithms`; see that function's docs.
NONDETERMINISTIC = (aten.median.dim, aten.nanmedian.dim, aten.histc.default, aten.put_.default)


@dataclasses.dataclass
class Counts:
    """Calls leave out views and allocations. A wait is for a value; an upload is not one."""

    calls: int = 0
    waits: int = 0
    uploads: int = 0
    bytes_to_host: int = 0
    bytes_to_device: int = 0


class _Backend:
    """`torch.emulated`. Other libraries must not pick it for their accelerator in other tests."""

    has_float64, in_use = True, False

    def is_available(self):
        return self.in_use

    def is_initialized(self):
        return self.in_use

    def device_count(self):
        return 1

    def current_device(self):
        return 0

    def manual_seed_all(self, seed):  # It draws from the CPU's generator.
        pass

    def _is_in_bad_fork(self):
        return False


_backend = _Backend()
_state = Counts()


class Emulated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        if not _backend.has_float64 and inner.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"this device has no {inner.dtype}")
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        wrapper = cls._make_wrapper_subclass(
            cls, inner.shape, **layout, dtype=inner.dtype, device=f"{NAME}:0"
        )
        wrapper.inner = inner
        return wrapper

    def __repr__(self):
        return f"Emulated({self.inner})"

    def __tensor_flatten__(self):  # With these, `Module.to` keeps its parameters, as for a GPU.
        return ["inner"], None

    @staticmethod
    def __tensor_unflatten__(tensors, *_):
        return Emulated(tensors["inner"])

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert a {NAME} tensor to NumPy; use .cpu() first")
        return self.detach().cpu().numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, *args, **(kwargs or {}))


def _run(operator, *args, **kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    on_host = [tensor for tensor in tensors if not isinstance(tensor, Emulated)]
    target = kwargs.get("device") or (args[0].device if operator is aten.copy_.default else None)
    leaves = target is not None and torch.device(target).type != NAME
    _refuse_as_a_gpu_would(operator, on_host, kwargs)
    _count(operator, args, on_host, leaves)

    wrappers = {id(t.inner): t for t in tensors if isinstance(t, Emulated)}
    options = kwargs | ({"device": "cpu"} if "device" in kwargs and not leaves else {})
    inner = tree_map(lambda t: t.inner if isinstance(t, Emulated) else t, (args, options))
    # A wrapper has no lazy conjugate or negative, so those views become copies.
    eager = {aten._conj.default: torch.conj_physical, aten._neg_view.default: torch.neg}
    result = eager.get(operator, operator)(*inner[0], **inner[1])
    if leaves:
        return result
    if torch.Tag.inplace_view in operator.tags:
        return return_and_correct_aliasing(operator, args, kwargs, Emulated(result))

    def wrapped(value):
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) in wrappers and wrappers[id(value)].shape == value.shape:
            return wrappers[id(value)]
        return Emulated(value)

    return tree_map(wrapped, result)


def _refuse_as_a_gpu_would(operator, on_host, kwargs):
    moves = operator.overloadpacket in (*TAKE_HOST_TENSORS, aten._to_copy)
    if not moves and any(tensor.ndim for tensor in on_host):
        raise RuntimeError(f"{operator} expected all tensors on {NAME}, but found one on the CPU")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operator} expected a {NAME} generator, but found one for the CPU")
    if torch.are_deterministic_algorithms_enabled() and operator in NONDETERMINISTIC:
        raise RuntimeError(f"{operator} has no deterministic implementation")


def _count(operator, args, on_host, leaves):
    packet = operator.overloadpacket
    if operator.is_view or packet.__name__.startswith(ALLOCATIONS):
        return
    _state.calls += 1
    indices = args[1] if packet in TAKE_HOST_TENSORS[1:] else ()
    by_mask = any(isinstance(i, Emulated) and i.dtype == torch.bool for i in indices)
    if leaves and packet in (aten._to_copy, aten.copy_):
        _state.waits += 1
        _state.bytes_to_host += args[packet is aten.copy_].nbytes
    elif packet in WAITING or by_mask or operator is aten.repeat_interleave.Tensor:
        _state.waits += 1
    elif sent := [tensor for tensor in on_host if tensor.ndim or packet is aten.copy_]:
        _state.uploads += 1
        _state.bytes_to_device += sum(tensor.nbytes for tensor in sent)


@functools.cache
def _register():
    backend_registration._setup_privateuseone_for_python_backend(NAME, _backend)
    library = torch.library.Library("aten", "IMPL")
    for factory in FACTORIES:
        library.impl(factory, functools.partial(_run, factory), "PrivateUse1")

    def copy_from(source, target, non_blocking=False):
        _run(aten.copy_.default, target, source)
        return target

    library.impl(aten._copy_from.default, copy_from, "PrivateUse1")
    return library  # The cache keeps it alive.


def can_emulate():
    return hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


@contextlib.contextmanager
def emulated_device(float64=True):
    _register()
    _backend.has_float64, _backend.in_use = float64, True
    try:
        # Autograd may have started its threads before there was this device.
        with torch.autograd.set_multithreading_enabled(False):
            yield torch.device(NAME, 0)
    finally:
        _backend.in_use = False


@contextlib.contextmanager
def counted():
    """What the device does inside the block. The counts are filled in at its end."""
    before, counts = dataclasses.asdict(_state), Counts()
    yield counts
    for name, count in before.items():
        setattr(counts, name, getattr(_state, name) - count)
