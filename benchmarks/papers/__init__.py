"""The measurements behind each page of `docs/papers`. `remake_papers.py` runs them."""
