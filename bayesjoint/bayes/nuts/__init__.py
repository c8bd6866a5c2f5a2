"""The No-U-Turn sampler, run on the model's own graph."""
