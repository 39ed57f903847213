"""Machine code for expressions and their derivatives, and time stepping."""
