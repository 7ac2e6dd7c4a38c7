"""From the data's labels to the model's outputs."""

from collections.abc import Collection

from torch_lpball.cifar.model import CLASSES
from torch_lpball.command.data.class_names import comparable


def infer_class_names(folders: Collection[str], outputs: int) -> list[str]:
    """Name a model's outputs from the class folders, where that leaves no doubt."""
    if outputs == len(CLASSES) and all(comparable(name) in CLASSES for name in folders):
        return list(CLASSES)
    if all(name.isdecimal() for name in folders):
        return [str(index) for index in range(outputs)]
    if len(folders) == outputs:
        return sorted(folders)  # As torchvision's ImageFolder numbers them.
    raise ValueError(
        f"the model has {outputs} outputs and the data has {len(folders)} classes, so their order "
        "is unknown; list the model's classes in a file for --classes, or name each class folder "
        "by its index"
    )
