"""The optimiser tools, and the agent that drives them.

Read `ledger.py` (the shared budget), `actions.py` (what each tool does) and `session.py` (one call,
from its arguments to its result) in that order. `agent.py` is the agent.
"""
