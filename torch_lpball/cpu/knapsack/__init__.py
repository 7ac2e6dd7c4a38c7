"""The projection for p < 1 with weights or a box: a knapsack problem, by branch and bound."""
