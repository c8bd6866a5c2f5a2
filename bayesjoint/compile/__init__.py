"""From PyTensor graphs to cached machine code."""
