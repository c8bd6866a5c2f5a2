"""Special functions for a log-density of your own, which are stable and compile quickly."""

from bayesjoint.compile.special import (
    exprel,
    log1prel,
    log_gamma_ratio,
    log_ndtr,
    log_t_cdf,
    stirling_error,
)

__all__ = ["exprel", "log1prel", "log_gamma_ratio", "log_ndtr", "log_t_cdf", "stirling_error"]
