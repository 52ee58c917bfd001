"""Chern numbers and Z₂ indices, from Wilson loops."""
