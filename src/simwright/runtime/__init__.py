"""Study files, history, the journal, and the driver that spends the budget."""
