"""What counts as fooling the model, and which way its logits should move. All on the CPU."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# A win is clear if other arithmetic would leave it one. Another batch size moves the logits by a
# share of their size, and TF32 by a larger share of their spread.
_ROUNDING = 1e-5
_TF32 = 2e-3
_RIVALS = 9  # the classes in the softened margin


@dataclass(frozen=True)
class Goal:
    """For each image, the class to reach if `targeted`, and else the class to leave."""

    classes: Tensor
    targeted: bool

    def reached(self, scores: Tensor) -> Tensor:
        return (scores.argmax(1) == self.classes) == self.targeted

    def rivals(self, logits: Tensor) -> Tensor:
        return logits.scatter(1, self.classes[:, None], -math.inf)

    def margin(self, logits: Tensor, aim: Tensor | None = None) -> Tensor:
        """How far the logits are from fooled, or from the class `aim`; negative beyond that."""
        rival = self.rivals(logits).amax(1) if aim is None else _pick(logits, aim)
        lead = (_pick(logits, self.classes) - rival).double()
        return -lead if self.targeted else lead

    def noise(self, logits: Tensor, dtype: torch.dtype) -> Tensor:
        """By how much the margin may differ when a model of this dtype is run in another way."""
        size = _pick(logits, self.classes).abs() + self.rivals(logits).amax(1).abs()
        # A class that is switched off by a huge negative logit widens only the spread.
        spread = (logits.amax(1) - logits.amin(1)).minimum(2 * size)
        rounding = max(_ROUNDING, torch.finfo(dtype).eps / 2)
        return torch.maximum(rounding * size, _TF32 * spread).nan_to_num_(0, 0).double()

    def pull(self, logits: Tensor, softness: float, aim: Tensor | None = None) -> Tensor:
        """The weight of each logit in the quantity to raise.

        That is the lead of the class `aim`, or else of the best rivals, blended at a temperature
        of `softness` times their median gap.
        """
        weights = torch.zeros_like(logits)
        if aim is None:
            top, classes = self.rivals(logits).topk(min(_RIVALS, logits.shape[1] - 1))
            gaps = top - top[:, :1]
            temperature = gaps[:, gaps.shape[1] // 2, None].abs() * softness
            weights.scatter_(1, classes, (gaps / temperature).nan_to_num(0).softmax(1))
        else:
            weights.scatter_(1, aim[:, None], 1.0)
        weights.scatter_(1, self.classes[:, None], -1.0)
        return -weights if self.targeted else weights


def _pick(logits: Tensor, classes: Tensor) -> Tensor:
    return logits.gather(1, classes[:, None])[:, 0]
