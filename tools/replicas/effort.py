"""How much work goes into fitting replicas."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReplicaEffort:
    """The sizes in Algorithm 1 of the SOCRATES paper.

    `replicas` (J) are fitted and the best `kept` (K). Each candidate mechanism gets `starts` (S)
    random starts of at most `rounds` rounds of Stage 0, and the winner `em_rounds` (R). A network
    has `hidden` units. `work` caps the multiplications in one training step, by leaving out rows.
    """

    replicas: int
    kept: int
    starts: int
    rounds: int
    em_rounds: int
    hidden: int
    work: float


QUICK = ReplicaEffort(replicas=5, kept=4, starts=1, rounds=16, em_rounds=3, hidden=6, work=3e7)
THOROUGH = ReplicaEffort(replicas=15, kept=8, starts=2, rounds=24, em_rounds=8, hidden=8, work=1e8)
