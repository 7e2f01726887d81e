"""Trying schedules on replicas before any is trusted with the real simulator."""
