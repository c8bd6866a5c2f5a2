"""Minimise one penalised objective from one start."""
