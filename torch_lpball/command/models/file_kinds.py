"""What a model's file is, by its contents: `.pt` and `.bin` are used for all of them."""

import zipfile
from enum import Enum
from pathlib import Path


class Kind(Enum):
    """The values finish the sentence "the file is"."""

    CHECKPOINT = "a checkpoint from torch.save"
    SAFETENSORS = "a safetensors file"
    TORCHSCRIPT = "a TorchScript model"
    EXPORTED = "a model from torch.export.save"
    ONNX = "an ONNX model, which gives no gradients"
    POINTER = "a Git LFS pointer, not the file itself (run git lfs pull)"
    DAMAGED = "a damaged or unfinished archive"
    OTHER = "not a file of tensors"


def kind_of(path: Path) -> Kind:
    """Tell the kind, without loading anything."""
    with path.open("rb") as file:
        start = file.read(64)
    if start[8:10] == b'{"':  # After the length of its header, which may look like anything.
        return Kind.SAFETENSORS
    if start.startswith(b"PK\x03\x04"):
        return _archive_kind(path)
    if start.startswith((b"\x80", b"././@PaxHeader")):  # The formats before torch 1.6.
        return Kind.CHECKPOINT
    if start.startswith(b"version https://git-lfs"):
        return Kind.POINTER
    return Kind.ONNX if path.suffix.lower() == ".onnx" else Kind.OTHER


def _archive_kind(path: Path) -> Kind:
    try:
        with zipfile.ZipFile(path) as archive:
            names = {name.rpartition("/")[2] for name in archive.namelist()}
    except zipfile.BadZipFile:
        return Kind.DAMAGED
    if names & {"archive_format", "serialized_exported_program.json"}:
        return Kind.EXPORTED
    if "constants.pkl" in names:
        return Kind.TORCHSCRIPT
    return Kind.CHECKPOINT if "data.pkl" in names else Kind.OTHER
