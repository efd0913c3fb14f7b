"""Results as people read them: on a terminal, as a page, and as CSV or a data frame."""
