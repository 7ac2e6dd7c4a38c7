import pytest
import torch

from torch_lpball import attacks
from torch_lpball.command import memory


@pytest.fixture
def batches(monkeypatch):
    """Let the allocator itself refuse every batch larger than `sizes[0]`, and list the others."""
    sizes, pgd = [2], attacks.pgd

    def greedy(model, images, *arguments, **options):
        torch.empty(2**60 if len(images) > sizes[0] else 0, dtype=torch.uint8)
        sizes.append(len(images))
        return pgd(model, images, *arguments, **options)

    monkeypatch.setattr(attacks, "pgd", greedy)
    return sizes


def test_running_out_of_memory_halves_the_batch(attack, batches, capsys):
    assert attack()["images"] == attack("--batch-size", 2, out="small")["images"]
    assert batches[1:] == [2] * 6
    assert "going on with --batch-size 2" in capsys.readouterr().err


def test_a_single_image_that_does_not_fit_ends_the_run(attack, batches, capsys):
    batches[0] = 0
    attack(status=1)
    assert "out of memory" in capsys.readouterr().err.splitlines()[-1]


def test_a_batch_that_would_fill_the_machine_is_not_tried(attack, batches, monkeypatch, capsys):
    with open("toy_model.py", "a") as file:
        file.write("wide = torch.nn.Sequential(torch.nn.ReLU(), build())\n")
    activations = 48 * 4
    monkeypatch.setattr(memory, "_physical_memory", lambda: 10 * activations)
    attack("--model", "toy_model:wide")
    assert "--batch-size is lowered to 2" in capsys.readouterr().out
    assert batches[1:] == [2] * 3
