"""A fit as one HTML page that needs no network."""

from bayesmr.report.page import write_report

__all__ = ["write_report"]
