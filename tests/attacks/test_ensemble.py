import pytest
import torch

from torch_lpball import attacks


@pytest.mark.parametrize("batch_size", [1, 3])
def test_batches_change_nothing(problem, batch_size):
    model, images, labels = problem
    sizes = []

    def one_by_one(batch):
        sizes.append(len(batch))
        return torch.cat([model(image[None]) for image in batch])

    arguments = (one_by_one, images, labels, 0.5, torch.linspace(0.1, 2, 8))
    options = {"queries": 16, "mask": torch.rand(8, 1, 5, 6) < 0.8, "targets": (labels + 1) % 5}
    result = attacks.ensemble(*arguments, batch_size=batch_size, **options)
    assert max(sizes) == batch_size and sum(sizes) == result.queries.sum()
    torch.testing.assert_close(vars(result), vars(attacks.ensemble(*arguments, **options)))


def test_a_fixed_batch_size_is_kept_to_the_end(problem):
    model, images, labels = problem

    def fixed(batch):
        return model(batch.view(3, 3, 5, 6))

    options = {"batch_size": 3, "whole_batch": True, "queries": 15}
    result = attacks.ensemble(fixed, images, labels, 0.5, 2, **options)
    assert torch.equal(result.success, model(result.adversarial).argmax(1) != labels)
    assert result.success.sum() >= 4


def test_it_aims_at_a_class_that_the_best_rival_hides():
    def model(x):  # class 1 is near, but can never win; only the last one can
        near = x[:, :1] * 0.05 - torch.tensor([0.1, 0.2, 0.3, 0.4])
        return torch.cat([x[:, :1] * 0, near, 10 * x[:, 1:3].sum(1, keepdim=True) - 19], 1)

    assert attacks.ensemble(model, torch.zeros(1, 400), [0], 0, 2).success.item()


def test_misleading_gradients_are_reported(problem):
    model, images, labels = problem

    def misleading(x):
        return model(2 * x.detach() - x)

    with pytest.warns(UserWarning, match="fell only to the black-box stage"):
        attacks.ensemble(misleading, images, labels, 1, 1, queries=60)


def test_a_bad_last_image_is_refused_before_any_query(problem):
    _, images, labels = problem
    images[-1] += 1
    with pytest.raises(ValueError, match="bounds"):
        attacks.ensemble(pytest.fail, images, labels, 0.5, 1, batch_size=2)
    with pytest.raises(ValueError, match="batch_size"):
        attacks.ensemble(pytest.fail, images, labels, 0.5, 1, batch_size=0)
