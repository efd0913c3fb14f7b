"""The statistics: from moments to cells, fits, checks and verdicts. It knows nothing of SQL."""
