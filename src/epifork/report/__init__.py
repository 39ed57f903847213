"""Terminal text, JSON, figures, HTML and LaTeX."""
