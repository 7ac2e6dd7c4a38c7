import importlib.util

import numpy as np
import pytest
import torch

from torch_lpball import attacks
from torch_lpball.cifar import load_model


def rows_of(table):
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
    return {row[0]: dict(zip(cells[0], row, strict=True)) for row in cells[2:]}


def test_compare_scores_draws_and_caches(run_program, tmp_path):
    names = ["pgd", "min_cost-p0.5", "min_cost-p0", "random_search"]
    command = ("attacks/compare.py", "--quick", "--cache", "cache", "--attacks", *names)
    printed = run_program(*command, "--curves", "curves.png")
    rows = rows_of(printed)
    assert list(rows) == names
    assert rows["min_cost-p0"]["Fooled at all"] == "4"
    assert 1 <= float(rows["min_cost-p0"]["Mean l0"]) < 30
    assert (tmp_path / "curves.png").stat().st_size > 10_000

    # Scores come from the stored images alone: these are a version 1 file that fools nobody.
    (file,) = (tmp_path / "cache").glob("min_cost-p0-*")
    invalid = torch.full((4, 3, 32, 32), 2.0)
    torch.save({"version": 1, "adversarial": invalid}, file)
    again = rows_of(run_program(*command))
    assert again["min_cost-p0"]["Fooled at all"] == "0"
    assert again["pgd"] == rows["pgd"]


def test_compare_scores_the_files_of_any_attack(run_program, tmp_path):
    program = "attacks/compare.py", "--quick", "--p", 0, "--pixels", "--gamma"
    assert run_program(*program, 9, "--export", "clean.pt") == ""
    clean = torch.load(tmp_path / "clean.pt", weights_only=True)
    images, labels = clean["images"], clean["labels"]
    found = attacks.pgd(load_model(), images, labels, 0, 40, group_dim=1, levels=256)
    assert found.success.all()
    first = torch.arange(4)[:, None, None, None] < 1
    torch.save(found.adversarial.where(first, images), tmp_path / "one.pt")
    np.save(tmp_path / "three.npy", (255 * images.where(first, found.adversarial)).round().byte())

    def fooled(gamma):
        rows = rows_of(run_program(*program, gamma, "--score", "one.pt", "three.npy"))
        return [int(row[f"Fooled within cost {gamma}"]) for row in rows.values()]

    assert fooled(40) == [1, 3, 4] and fooled(0) == [0, 0, 0]
    for bad, message in [(images[:2], "has shape"), (images - 1, "outside"), ("text", "cannot")]:
        torch.save(bad, tmp_path / "one.pt")
        with pytest.raises(SystemExit, match=message):
            fooled(40)


@pytest.mark.skipif(not importlib.util.find_spec("adv_lib"), reason="see attacks/peers.py")
def test_compare_runs_a_peer(run_program):
    rows = rows_of(run_program("attacks/compare.py", "--quick", "--attacks", "sigma-zero"))
    assert int(rows["sigma-zero"]["Fooled at all"]) > 0


def test_overhead_is_a_share(run_program):
    lines = run_program("attacks/overhead.py", "--quick").splitlines()
    shares = [float(line.split("%")[0].split()[-1]) for line in lines]
    assert len(shares) == 4 and all(0 < share < 100 for share in shares)


def test_black_box_example_keeps_the_budget(run_program):
    lines = run_program("examples/black_box_evolution.py", "--quick").splitlines()
    costs = [float(line.split()[-1]) for line in lines if "cost" in line]
    assert len(costs) == 2 and all(0 < cost <= 4 for cost in costs)
