"""Files of weights and of whole models. Each holds the toy with red and blue swapped."""

import argparse
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

SWAPPED = [0, 1, 2, 0, 1, 2]  # For the images of blue, green and red, in turns.


@pytest.fixture
def model(toy):
    model = runpy.run_path("toy_model.py")["build"]().eval()
    model[2].weight.data = model[2].weight.flip(0)
    return model


def predictions(experiment):
    return experiment.classifier.predict(torch.stack([experiment.read(row) for row in range(6)]))


def under(prefix, model):
    return {prefix + key: value for key, value in model.state_dict().items()}


HYPERPARAMETERS = argparse.Namespace(rate=0.1, folder=Path("runs"), best=np.float64(0.9))


@pytest.mark.parametrize(
    "checkpoint",
    [
        lambda model: {"state_dict": under("model.", model), "args": HYPERPARAMETERS},
        lambda model: {"weights": model.state_dict(), "history": np.ones(3)},
        lambda model: under("module._orig_mod.backbone.", model),
        lambda model: {"ema.2.weight": torch.ones(3, 48)} | under("model.", model),
    ],
)
def test_checkpoints_with_more_than_weights(toy, prepared, model, checkpoint):
    torch.save(checkpoint(model), "last.pt")
    assert predictions(prepared(*toy, "--weights", "last.pt")[0]) == SWAPPED


def test_safetensors_and_the_format_before_zip(toy, prepared, model):
    save_file(model.state_dict(), "model.bin")
    old = {"net": model.state_dict(), "args": argparse.Namespace(rate=0.1)}
    torch.save(old, "old.pth", _use_new_zipfile_serialization=False)
    for name in ("model.bin", "old.pth"):
        assert predictions(prepared(*toy, "--weights", name)[0]) == SWAPPED


@pytest.mark.filterwarnings("ignore")
def test_a_checkpoint_of_lightning(toy, prepared, model):
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self, options):
            super().__init__()
            self.save_hyperparameters(options)
            self.classifier = model
            self.loss = torch.nn.CrossEntropyLoss(torch.ones(3))

    trainer = lightning.Trainer(accelerator="cpu", logger=False)
    trainer.strategy.connect(Task(HYPERPARAMETERS))
    trainer.save_checkpoint("last.ckpt")
    experiment, notes = prepared(*toy, "--weights", "last.ckpt")
    assert predictions(experiment) == SWAPPED
    assert "also holds loss.weight" in notes.warnings[0]


def test_no_code_in_a_checkpoint_is_run(toy, prepared, model):
    class CopiesAFile:
        def __reduce__(self):
            return shutil.copy, ("classes.txt", "copied")

    torch.save({"model": model.state_dict(), "hook": CopiesAFile()}, "last.pt")
    assert predictions(prepared(*toy, "--weights", "last.pt")[0]) == SWAPPED
    assert not Path("copied").exists()


@pytest.mark.filterwarnings("ignore")
def test_torchscript(toy, prepared, model):
    example = torch.rand(2, 3, 4, 4)
    torch.jit.trace(model, example).save("traced.pt")
    torch.jit.script(model.train()).save("scripted.pt")
    for name in ("traced.pt", "scripted.pt"):
        assert predictions(prepared(*toy, "--model", name)[0]) == SWAPPED
    with pytest.raises(ValueError, match="is a TorchScript model; give it as --model"):
        prepared(*toy, "--weights", "traced.pt")
    torch.jit.trace(model, example, check_trace=False).save("training.pt")
    with pytest.raises(ValueError, match="traced in training mode"):
        prepared(*toy, "--model", "training.pt")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--weights whole.pt", "a whole pickled model"),
        ("--weights two.pt", "under student., teacher."),
        ("--weights cut.pt", "damaged or unfinished"),
        ("--weights pointer.pt", "Git LFS pointer"),
        ("--model two.pt", "give it as --weights"),
        ("--model net.onnx", "an ONNX model"),
        ("--model no_such_dir/toy_model.py:build", "no file no_such_dir/toy_model.py"),
    ],
)
def test_a_file_that_cannot_serve_is_named_for_what_it_is(toy, prepared, model, options, named):
    torch.save(model, "whole.pt")
    torch.save({"student": model.state_dict(), "teacher": model.state_dict()}, "two.pt")
    Path("cut.pt").write_bytes(Path("two.pt").read_bytes()[:500])
    Path("pointer.pt").write_text("version https://git-lfs.github.com/spec/v1\n")
    Path("net.onnx").write_bytes(b"\x08\x07")
    with pytest.raises(ValueError, match=named):
        prepared(*toy, *options.split())


@pytest.mark.parametrize("name", ["toy_model", "random"])
def test_a_factory_comes_from_the_very_file_named(toy, prepared, name):
    prepared(*toy)  # Imports toy_model from the current folder.
    Path("other").mkdir()
    swapped = Path("toy_model.py").read_text().replace("eye(3)", "eye(3).flip(0)")
    Path(f"other/{name}.py").write_text(swapped)
    assert predictions(prepared(*toy, "--model", f"other/{name}.py:build")[0]) == SWAPPED
