"""A learned policy for when to call the simulator, and how large a box to sample.

The three kinds are the paper's: `call` is pi-E, `region` also picks the box's size (pi_AL-E), and
`warm` adds a surrogate that persists between episodes (pi_AL^G-E). A policy's variant says what it
sees, which prior its network corrects, and whose steps it takes; see `policy_rules`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.errors import InputError
from simwright.core.seeds import generator
from simwright.core.variables import Real, Shares, Variable
from simwright.tools.descent.config import DescentConfig, SurrogatePreset
from simwright.tools.descent.lgso import WarmStart
from simwright.tools.descent.network import MlpEnsemble
from simwright.tools.descent.policy_rules import (
    AdamPolicyRule,
    PaperPolicyRule,
    PolicyRule,
    TrustRegionPolicyRule,
)
from simwright.tools.descent.ppo import DEFAULT_PPO, PpoSettings, new_actor, paper_ppo

PolicyKind = Literal["call", "region", "warm"]
PolicyVariant = Literal["trust-region", "adam", "paper"]
RULES: Mapping[PolicyVariant, type[PolicyRule]] = {
    "trust-region": TrustRegionPolicyRule,
    "adam": AdamPolicyRule,
    "paper": PaperPolicyRule,
}
# The variables that a policy was trained on: each one's name and range, in order.
VariableSignature = tuple[tuple[str, str], ...]


def variable_signature(variables: Mapping[str, Variable]) -> VariableSignature:
    """Return the signature of a problem's variables."""
    return tuple((name, _describe(variable)) for name, variable in variables.items())


def _describe(variable: Variable) -> str:
    # Policy files store this text and compare it, so its wording must not change.
    if isinstance(variable, Real):
        scale = " on a log scale" if variable.log else ""
        return f"from {variable.low:.12g} to {variable.high:.12g}{scale}"
    return f"shares of {', '.join(variable.parts)}" if isinstance(variable, Shares) else "not real"


@dataclass(frozen=True, kw_only=True, eq=False)
class CallPolicy:
    """An `actor` network, with the configuration and the surrogate that it was trained for.

    `training` records how it was made. `target` is a loss, so it is negated if the study had to
    `maximize`. Only a `warm` policy has a `warm_start`.
    """

    kind: PolicyKind
    variant: PolicyVariant
    signature: VariableSignature
    preset: SurrogatePreset
    origin: Floats
    radius: Floats
    rate: Floats
    points: int
    target: float
    actor: MlpEnsemble
    warm_start: WarmStart | None = None
    maximize: bool | None = None
    training: Mapping[str, str | float] = field(default_factory=dict)

    def check(self, actual: VariableSignature, *, maximize: bool = False) -> None:
        """Raise `InputError` unless the policy was trained on these variables and direction."""
        trained = self.signature
        if [name for name, _ in trained] != [name for name, _ in actual]:
            reason = f"it was trained on {_names(trained)}, and the study has {_names(actual)}"
        elif changed := [(a, b) for a, b in zip(trained, actual, strict=True) if a != b]:
            (name, was), (_, now) = changed[0]
            reason = f"it was trained with {name} {was}, and the study has it {now}"
        elif self.maximize not in (None, maximize):
            was, now = ("minimize", "maximize") if maximize else ("maximize", "minimize")
            reason = f"it was trained to {was}, and the study has {now}"
        else:
            return
        raise InputError(
            f"The policy does not fit this problem: {reason}. Make one with `simwright train`, "
            'or use method = "lgso-auto", which needs none.'
        )

    def configure(self, config: DescentConfig) -> DescentConfig:
        """Return `config` with the policy's radius, rate and points, and by default its target."""
        target = self.target if config.target is None else config.target
        return replace(
            config, radius=self.radius, rate=self.rate, points=self.points, target=target
        )

    def rule(
        self, config: DescentConfig, rng: np.random.Generator | None = None, *, seed: int = 0
    ) -> PolicyRule:
        """Return the call rule for one episode. With `rng` it samples its actions, for training.

        The paper's policy always samples them, and without `rng` does so from the episode's `seed`.
        """
        if rng is None and self.variant == "paper":
            rng = generator(seed, "choices")
        target = self.target if config.target is None else config.target
        setup = replace(config, start=self.origin, radius=self.radius, target=target)
        return RULES[self.variant](self.actor, setup, self.preset, rng, sizes=self.kind != "call")


def ppo_settings(variant: PolicyVariant, preset: SurrogatePreset) -> PpoSettings:
    """Return the sizes and rates with which this variant of policy is trained."""
    return paper_ppo(preset.steps) if variant == "paper" else DEFAULT_PPO


def _names(variables: VariableSignature) -> str:
    shown = ", ".join(name for name, _ in variables[:6])
    return f"{shown}, ... ({len(variables)} variables)" if len(variables) > 6 else shown


def new_policy(
    kind: PolicyKind,
    signature: VariableSignature,
    config: DescentConfig,
    preset: SurrogatePreset,
    rng: np.random.Generator,
    *,
    paper: bool = False,
) -> CallPolicy:
    """Return an untrained policy, which follows its prior. It is the `paper`'s if that is asked."""
    assert config.target is not None
    # What a warm start keeps is the networks, so its steps must follow their gradient.
    variant: PolicyVariant = "paper" if paper else "adam" if kind == "warm" else "trust-region"
    inputs = len(config.start) + RULES[variant].features
    return CallPolicy(
        kind=kind,
        variant=variant,
        signature=signature,
        preset=preset,
        origin=config.start,
        radius=config.radius,
        rate=config.rate,
        points=config.points,
        target=config.target,
        actor=new_actor(inputs, rng, ppo_settings(variant, preset)),
        warm_start=WarmStart(paper=paper) if kind == "warm" else None,
    )
