"""`python -m epifork` is the `epifork` command."""

from epifork.cli import main

main()
