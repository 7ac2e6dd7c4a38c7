import re

import pytest


def test_the_example_plots_what_it_trained(run_program, tmp_path):
    printed = run_program("examples/sparse_training.py", "--quick")
    assert "p = 0.5: 90.0% zeros" in printed
    assert (tmp_path / "sparse_training.png").read_bytes().startswith(b"\x89PNG")


def test_the_speed_benchmark_times_a_working_constraint(run_program):
    printed = run_program("benchmarks/weights_speed.py", "--quick")
    assert re.search(r"\| sparsity=0.9 \| 90.0% \| \d+ \| \d+ \| \d", printed)


def test_every_method_of_the_accuracy_benchmark_reaches_the_sparsity(run_program):
    arguments = "benchmarks/weights_accuracy.py", "--quick", "--cache", "runs"
    printed = run_program(*arguments)
    assert re.findall(r"\((\S+) % zeros\)", printed) == 3 * ["90.0", "95.0", "98.0"]
    assert run_program(*arguments) == printed


def test_cutting_out_dropped_filters_shrinks_the_network_and_keeps_its_outputs(run_program):
    pytest.importorskip("torch_pruning")
    printed = run_program("examples/smaller_network.py", "--quick")
    # Convolutions of 5, 10 and 10 filters become ones of 2, 4 and 4, each with a norm, and a head.
    assert re.findall(r"\| (?:with zeros|cut) \| (\d+)", printed) == ["1555", "304"]
    assert float(re.search(r"more than (\S+)", printed)[1]) < 1e-5


def test_the_transformer_is_saved_with_its_zeros(run_program, tmp_path, accelerate):
    transformers = pytest.importorskip("transformers")
    assert "70.0% of the encoder's" in run_program("examples/sparse_transformer.py", "--quick")
    saved = transformers.AutoModel.from_pretrained(tmp_path / "sparse_transformer")
    assert saved.encoder.layer[0].output.dense.weight.count_nonzero() == 120
