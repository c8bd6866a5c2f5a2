"""The priors on each block of θ, which both samplers and the report read."""
