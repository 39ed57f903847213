"""LaTeX to the plain language, keeping every line where it was."""

SOFT_BREAK = "\v"  # ends a line of the model without counting as a line of the file


def plain_latex(text: str) -> str:
    return text
