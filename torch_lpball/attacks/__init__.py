"""Sparse adversarial attacks, which keep `sum(|adversarial - input| ** p)` within a budget."""

from torch_lpball.attacks._black_box import random_search
from torch_lpball.attacks._ensemble import ensemble
from torch_lpball.attacks._perturbation import project_perturbation
from torch_lpball.attacks._run import AttackResult
from torch_lpball.attacks._white_box import min_cost, pgd

__all__ = ["AttackResult", "ensemble", "min_cost", "pgd", "project_perturbation", "random_search"]
