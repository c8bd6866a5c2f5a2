"""The uncertainty of a penalised fit."""
