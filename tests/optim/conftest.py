import pytest
import torch
from torch import nn


@pytest.fixture
def make_model():
    """Builds the same small convolutional network with BatchNorm every time."""

    def make():
        torch.manual_seed(1)
        return nn.Sequential(
            nn.Conv2d(3, 10, 3),
            nn.BatchNorm2d(10),
            nn.ReLU(),
            nn.Conv2d(10, 20, 3),
            nn.Flatten(),
            nn.Linear(80, 5),
        )

    return make


@pytest.fixture
def model(make_model):
    return make_model()


@pytest.fixture
def train():
    """Takes the given steps on batches that depend on the step's number alone."""

    def run(model, optimizer, steps):
        for step in steps:
            generator = torch.Generator().manual_seed(step)
            images = torch.randn(8, 3, 6, 6, generator=generator).to(model[1].weight.dtype)
            labels = torch.randint(5, (8,), generator=generator)

            def closure(images=images, labels=labels):
                optimizer.zero_grad()
                loss = nn.functional.cross_entropy(model(images), labels)
                loss.backward()
                return loss

            optimizer.step(closure)

    return run


@pytest.fixture
def accelerate():
    """The library, whose settings would otherwise last for the whole process."""
    library = pytest.importorskip("accelerate")
    yield library
    library.state.AcceleratorState._reset_state(reset_partial_state=True)
    library.state.GradientState._reset_state()
