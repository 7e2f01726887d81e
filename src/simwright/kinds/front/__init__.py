"""The kind of study that searches its variables for the front of several objectives."""
