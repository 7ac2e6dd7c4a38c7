import runpy

import pytest
import torch


@pytest.fixture
def model(toy):
    return runpy.run_path("toy_model.py")["build"]().eval()


def clean_predictions(results):
    return {record["class_name"]: record["clean_prediction"] for record in results["images"]}


@pytest.mark.parametrize("wrapped", [False, True])
def test_weights_are_loaded_also_from_a_checkpoint(attack, model, wrapped):
    state = {"2.weight": model[2].weight.flip(0)}
    checkpoint = {"epoch": 3, "state_dict": {"module.2.weight": state["2.weight"]}}
    torch.save(checkpoint if wrapped else state, "weights.pt")
    results = attack("--model", "./toy_model.py:build", "--weights", "weights.pt")
    assert clean_predictions(results) == {"red": 2, "green": 1, "blue": 0}
    assert results["summary"]["attacked"] == 2


def test_weights_of_another_model_are_refused(attack, capsys):
    torch.save({"other": torch.ones(1)}, "weights.pt")
    attack("--weights", "weights.pt", status=2)
    assert "does not fit the model" in capsys.readouterr().err


def test_mean_and_std_normalise_the_models_input(attack):
    results = attack("--mean", 0.3, 0.2, 0, "--std", 1, 0.25, 1)
    assert set(clean_predictions(results).values()) == {1}


@pytest.mark.parametrize("batch", [None, torch.export.Dim("batch", min=3, max=5)])
def test_an_exported_model_gives_the_same_results_at_any_batch_size(attack, model, batch):
    example = (torch.rand(4, 3, 4, 4),)
    torch.export.save(torch.export.export(model, example, dynamic_shapes=[{0: batch}]), "toy.pt2")
    assert attack("--model", "toy.pt2", out="exported")["images"] == attack()["images"]


def test_a_model_exported_in_training_mode_is_refused(attack, model, capsys):
    torch.export.save(torch.export.export(model.train(), (torch.rand(4, 3, 4, 4),)), "toy.pt2")
    attack("--model", "toy.pt2", status=2)
    assert "training mode" in capsys.readouterr().err


def test_a_model_without_gradients_needs_random_search(attack, capsys):
    with open("toy_model.py", "a") as file:
        file.write("blind = build()\nblind.register_forward_hook(lambda _, x, y: y.detach())\n")
    attack("--model", "toy_model:blind", status=2)
    assert "--attack random_search" in capsys.readouterr().err
    assert attack("--model", "toy_model:blind", "--attack", "random_search")["summary"]["fooled"]
