"""Fitting a simulator to field data, and deciding under the doubt that remains."""
