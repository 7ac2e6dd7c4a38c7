import torch


def build():
    "Predicts the brightest channel of a 4 x 4 image: red, green or blue."
    linear = torch.nn.Linear(48, 3, bias=False)
    linear.weight.data = torch.eye(3).repeat_interleave(16, dim=1)
    return torch.nn.Sequential(torch.nn.Flatten(), linear)
