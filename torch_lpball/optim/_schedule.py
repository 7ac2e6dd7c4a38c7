"""How the ball, its exponent and the carry change from step to step."""

from dataclasses import dataclass

from ._settings import Settings

FIRST_RULE, RULE = 1, 2
"""A run keeps the rule that it began with. The first has a constant p and carry, and no floors."""

FIRST_P = 0.8  # Nearer 1, a weight crosses the threshold with a smaller jump.
FLOOR = 0.5
LEAST_PATIENCE = 50
MOST_FADE = 12  # Powers of ten, by which any carry below 1 is 0.


@dataclass
class Schedule:
    """The settings, and how far a run has come with them."""

    settings: Settings
    rule: int = RULE
    steps: int = 0
    frozen: bool = False

    @property
    def ramping(self) -> bool:
        """Whether the ball has yet to reach the target."""
        return not self.frozen and self.steps < self.settings.ramp_steps

    def slack(self, step: int) -> float:
        """The share of the way from the start to the target that is left after `step`."""
        ramp_steps = self.settings.ramp_steps
        return (1 - step / ramp_steps) ** 3 if step < ramp_steps else 0

    def exponent(self, step: int) -> float:
        """The p of this step. Under `sparsity` it only shapes the shrinkage, so it may vary."""
        settings = self.settings
        fixed = self.rule == FIRST_RULE or settings.sparsity is None
        if fixed or not 0 < settings.p < FIRST_P or step >= 2 * settings.ramp_steps:
            return settings.p
        return FIRST_P + (settings.p - FIRST_P) * step / (2 * settings.ramp_steps)

    def floor(self, slack: float) -> float:
        """The least that a tensor keeps in a global ball, as a part of an equal share.

        One threshold for all starves the small layers, where a weight is worth the most. The floor
        rises with the ramp, so that a model that is sparse already is not reshaped at a stroke.
        """
        settings = self.settings
        if self.rule == FIRST_RULE or settings.structured or not settings.ramp_steps:
            return 0
        return FLOOR * (1 - slack)

    def carry(self, step: int, pace: float) -> float:
        """The carry of this step, at a learning rate that is `pace` times its highest so far."""
        settings = self.settings
        if self.rule == FIRST_RULE:
            return settings.carry
        fade = 0.0
        if settings.gamma is not None:
            # Dropped weights move as under a step 1 / (1 - carry) times as long, which can be too
            # long to converge. So the search for a support gives way to plain projected descent.
            patience = max(LEAST_PATIENCE, settings.ramp_steps / 2)
            fade = min(max(0, (step - settings.ramp_steps) / patience - 1), MOST_FADE)
        return settings.carry ** (pace * 10**fade)
