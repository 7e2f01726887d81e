"""Othello on the full board, with a small trained prior and value function."""
