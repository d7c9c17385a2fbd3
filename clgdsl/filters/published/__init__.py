"""The filters of the papers that do not converge to the true posterior."""
