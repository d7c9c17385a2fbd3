"""Shares series, or draws of the params, among workers."""
