"""Solutions on disk. The format is described in docs/reports.md."""
