"""What a run's results say beyond its answer: predictions, effects and importance.

Read `models.py` first. `report/analysis.py` puts its models to the other modules' designs.
`expansion.py` is a second model, for importance alone.
"""
