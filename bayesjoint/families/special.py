"""Special functions for a log-density of your own, which state their derivatives."""

from bayesjoint.compile.special import log_gamma_ratio, log_ndtr, log_t_cdf

__all__ = ["log_gamma_ratio", "log_ndtr", "log_t_cdf"]
