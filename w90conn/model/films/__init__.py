"""Cutting a film out of a crystal."""
