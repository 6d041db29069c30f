"""A fit as one HTML page that needs no network, and as a notebook's output."""

from bayesmr.report.page import notebook_view, write_report

__all__ = ["notebook_view", "write_report"]
