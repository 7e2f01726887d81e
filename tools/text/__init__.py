"""The search over texts. It knows nothing of simulators or models, so studies and prompt
experiments share it.

Read `search.py` first, which decides when to propose and what to race. `ranking.py` estimates each
candidate's score. The proposer is in `agents/roles/text.py`.
"""
