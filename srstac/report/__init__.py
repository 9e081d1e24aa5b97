"""One HTML page on the results of an output folder, which opens offline. Internal."""

from srstac.report.writing import write_report

__all__ = ["write_report"]
