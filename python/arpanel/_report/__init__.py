"""Summaries and hypothesis tests as text, HTML and LaTeX."""
