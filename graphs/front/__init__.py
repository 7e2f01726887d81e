"""The graph of a search for the front of several objectives."""
